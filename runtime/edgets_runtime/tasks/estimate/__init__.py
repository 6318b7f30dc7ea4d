"""The soft sensor of a continuous process: an estimate for each row, corrected by late lab values."""
