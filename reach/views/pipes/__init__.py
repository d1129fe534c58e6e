"""What the plots and the explorer share for a run of flowpipes. These are pictures, and prove nothing."""
