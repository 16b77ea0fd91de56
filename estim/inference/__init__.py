"""What every fitter shares: estimates with intervals, information criteria, the jackknife."""
