"""The likelihood at many sites: what stays within a site, plus a few columns that span them."""
