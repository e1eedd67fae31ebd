"""From a config file to the jobs of a sweep, each named by a hash of what it depends on."""
