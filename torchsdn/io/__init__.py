"""Files in and out. Private: use the names that ``torchsdn`` exports."""
