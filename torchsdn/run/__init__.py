"""The loop and its result. Private: use the names that ``torchsdn`` exports."""
