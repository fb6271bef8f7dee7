//! Statistics for people and for Prometheus.
