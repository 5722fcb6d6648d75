"""SNR and CNR in ROIs, by every method that a scan allows."""
