"""Planning, caching, publishing and tracking a sweep. The mathematics is all in `kpi`."""
