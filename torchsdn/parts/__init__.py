"""The mathematics of one pair or one agent. Private: use the names that ``torchsdn`` exports."""
