"""The BIDS App: a raw dataset in, a derivatives dataset or a denoised raw one out."""
