//! Keeps the `/metrics` server where the settings want it.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use inplay_config::settings::Metrics;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::reporter::Reporter;

pub(super) struct Endpoint {
    runtime: Handle,
    reporter: Arc<Reporter>,
    serving: Option<(Metrics, JoinHandle<()>)>,
}

impl Endpoint {
    pub(super) fn new(runtime: Handle, reporter: Arc<Reporter>) -> Self {
        Self { runtime, reporter, serving: None }
    }

    /// Binds ahead of a load, so that a taken port can refuse it. Our own port is bound again later.
    pub(super) fn reserve(&self, wanted: &Metrics) -> Result<Option<TcpListener>> {
        let ours =
            self.serving.as_ref().and_then(|(settings, _)| settings.listen).map(|address| address.port());
        wanted
            .listen
            .filter(|address| Some(address.port()) != ours)
            .map(|address| self.bind(address))
            .transpose()
    }

    pub(super) fn serve(&mut self, wanted: &Metrics, reserved: Option<TcpListener>) -> Result<()> {
        if let Some((_, server)) = self.serving.take_if(|(settings, _)| settings != wanted) {
            server.abort();
            // The result only says that it was aborted; by then its port is free.
            let _ = self.runtime.block_on(server);
        }
        if let (None, Some(address)) = (&self.serving, wanted.listen) {
            let listener = reserved.map_or_else(|| self.bind(address), Ok)?;
            tracing::info!("serving metrics at http://{}/metrics", listener.local_addr()?);
            let server = crate::monitor::serve(listener, self.reporter.clone(), wanted.max_rules);
            self.serving = Some((wanted.clone(), self.runtime.spawn(server)));
        }
        Ok(())
    }

    fn bind(&self, address: SocketAddr) -> Result<TcpListener> {
        let _inside = self.runtime.enter();
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
        let listener = socket.and_then(|socket| {
            socket.set_reuseaddr(true)?;
            // We start before the network does, when the address may not be there yet.
            setsockopt(&socket, sockopt::IpFreebind, &true)?;
            socket.bind(address)?;
            socket.listen(128)
        });
        listener.with_context(|| format!("cannot serve metrics on {address}"))
    }
}
