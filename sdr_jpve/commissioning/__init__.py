"""Getting a new site to work: finding what is wrong with it, and calibrating its panel."""
