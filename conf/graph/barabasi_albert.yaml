# Preferential attachment: each new agent draws m older ones, in proportion to their degrees. A repeat counts once.
_target_: torchsdn.cli.networks.barabasi_albert
m: 3
