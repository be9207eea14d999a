"""What is built on runs. Private: use the names that ``torchsdn`` exports."""
