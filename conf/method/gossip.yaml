# Random pairs meet in turn, and each of the two moves by lr times the other's pull. On Distance it is Deffuant's model.
_target_: torchsdn.optim.Gossip
lr: ${oc.select:tuning.gossip.lr,0.5} # at 0.5 they meet in the middle
meetings: ${oc.select:tuning.gossip.meetings,null} # in one step; null: n
seed: ${seed}
