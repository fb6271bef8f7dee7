//! Showing the daemon's statistics: as tables, as live rates, and to Prometheus.

mod figures;
mod metrics;
mod rates;
mod server;
mod table;
mod top;

pub(crate) use rates::Sampler;
pub(crate) use server::serve;
pub(crate) use table::write_tables;
pub(crate) use top::top;
