"""Hydra configuration, installed as ``torchsdn.conf``."""
