"""The confidence band of picks: a corridor of τ(p), and the depths that it allows."""
