"""The maximum-likelihood fit of rays, diffuse fields and the radios' errors to one grid."""
