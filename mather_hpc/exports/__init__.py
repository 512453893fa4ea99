"""What people take away from a result: a report, netCDF and GeoJSON."""
