"""The BIDS App: a raw dataset in, a derivatives dataset out."""
