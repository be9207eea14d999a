# Any agent may listen to any other, with weight 1. No edges are stored.
_target_: torchsdn.cli.networks.complete
