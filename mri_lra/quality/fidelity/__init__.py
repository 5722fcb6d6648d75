"""Did denoising remove only noise? The checks, their rules and the verdict."""
