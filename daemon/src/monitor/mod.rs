//! Showing the daemon's statistics: as tables, as live rates, and to Prometheus.

mod figures;
mod metrics;
mod rates;
mod server;
mod table;
mod top;

pub use rates::Sampler;
pub use server::serve;
pub use table::write_tables;
pub use top::top;
