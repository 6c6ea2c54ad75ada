"""The maximum-likelihood fit of rays, DMCs and the radios' errors to one grid."""
