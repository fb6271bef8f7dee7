//! Keeps a generation's copy of the machine's addresses, links and routes current.
//!
//! It has a thread of its own, so that no reload or slow attachment holds up a new address. The thread lists
//! again whatever the kernel says has changed, and between times renews the lease of the addresses.

mod addresses;
mod routes;
mod stack;

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use inplay_common::flow::Tick;
pub(crate) use routes::{Destination, Router};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{Socket, SocketAddr};

use super::device::Topology;
use crate::kernel::{self, HostTables};
use crate::lower::Interfaces;

/// How often the lease is renewed, and for how many ticks: a quarter to half a second.
const BEAT: Duration = Duration::from_millis(80);
const LEASE: u64 = 2;
const RETRY: Duration = Duration::from_secs(1);
/// Listing the routes may take one part in so many of the time, however often they change.
const ROUTES_SHARE: u32 = 10;

/// Dropping it ends the thread, and with it the lease.
pub(in crate::dataplane) struct HostWatch {
    _alive: PipeWriter,
}

/// What has to be listed again.
#[derive(Clone, Copy, Default)]
struct Stale {
    addresses: bool,
    links: bool,
    routes: bool,
}

const EVERYTHING: Stale = Stale { addresses: true, links: true, routes: true };

struct Watcher {
    tables: Arc<HostTables>,
    /// What `out` names.
    ways_out: Interfaces,
    changes: Socket,
    stale: Stale,
    /// Routes are not listed again before this.
    routes_due: Instant,
    /// What was last complained of.
    trouble: Option<String>,
}

impl HostWatch {
    /// Fills `tables` before it returns. A policy that needs none gets no watch.
    pub(in crate::dataplane) fn start(tables: Arc<HostTables>, ways_out: Interfaces) -> Result<Option<Self>> {
        if !tables.has_addresses() && !tables.has_links() {
            return Ok(None);
        }
        let changes = subscribe().context("cannot follow the machine's addresses and routes")?;
        let mut watcher = Watcher {
            tables,
            ways_out,
            changes,
            stale: EVERYTHING,
            routes_due: Instant::now(),
            trouble: None,
        };
        watcher.catch_up()?;
        let (ended, alive) = io::pipe()?;
        thread::Builder::new().name("host".into()).spawn(move || watcher.run(&ended))?;
        Ok(Some(Self { _alive: alive }))
    }
}

fn subscribe() -> io::Result<Socket> {
    const RTMGRP_IPV4_RULE: libc::c_int = 0x80;
    const RTNLGRP_IPV6_RULE: u32 = 19;
    let addresses = libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
    let routes = libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE | RTMGRP_IPV4_RULE;
    let groups = (libc::RTMGRP_LINK | addresses | routes) as u32 | 1 << (RTNLGRP_IPV6_RULE - 1);
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind(&SocketAddr::new(0, groups))?;
    Ok(socket)
}

impl Watcher {
    fn run(mut self, ended: &PipeReader) {
        while self.wait(ended) {
            self.hear();
            let trouble = self.catch_up().err().map(|error| format!("{error:#}"));
            if let Some(new) = trouble.as_ref().filter(|new| self.trouble.as_ref() != Some(new)) {
                tracing::error!("{new}; the filter goes by what it knew before");
            }
            self.trouble = trouble.or(self.trouble.take().filter(|_| self.is_behind()));
        }
        self.tables.vouch_until(Tick(0));
    }

    fn is_behind(&self) -> bool {
        self.stale.addresses || self.stale.links || self.stale.routes
    }

    /// Whether to go on.
    fn wait(&self, ended: &PipeReader) -> bool {
        let is_due = self.tables.has_lease() || self.is_behind();
        let patience = if self.stale.addresses || self.stale.links { RETRY } else { BEAT };
        let mut waiting = [self.changes.as_raw_fd(), ended.as_raw_fd()].map(|fd| libc::pollfd {
            fd,
            events: libc::POLLIN,
            revents: 0,
        });
        // SAFETY: `waiting` has the two entries that are claimed.
        unsafe {
            libc::poll(waiting.as_mut_ptr(), 2, if is_due { patience.as_millis() as libc::c_int } else { -1 })
        };
        waiting[1].revents == 0
    }

    /// Notes what the waiting messages are about. The bound keeps a storm of them from costing the lease.
    fn hear(&mut self) {
        // A message's header, and of a route's what tells its type.
        let mut start = [0; 24];
        for _ in 0..4096 {
            match self.changes.recv(&mut &mut start[..], libc::MSG_DONTWAIT) {
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => self.stale = EVERYTHING,
                Err(_) => break,
                Ok(_) => match u16::from_ne_bytes([start[4], start[5]]) {
                    // A link that goes down takes its IPv4 routes along without a word.
                    libc::RTM_NEWLINK | libc::RTM_DELLINK => self.stale = EVERYTHING,
                    libc::RTM_NEWROUTE | libc::RTM_DELROUTE if start[23] == libc::RTN_UNICAST => {
                        self.stale.routes = true;
                    }
                    _ => (self.stale.addresses, self.stale.routes) = (true, true),
                },
            }
        }
    }

    fn catch_up(&mut self) -> Result<()> {
        let tables = &self.tables;
        if self.stale.addresses && tables.has_addresses() {
            tables.set_addresses(&addresses::list().context("cannot list the machine's addresses")?)?;
        }
        self.stale.addresses = false;
        tables.vouch_until(Tick(kernel::now().0 + LEASE));
        if self.stale.links && tables.has_links() {
            let topology = Topology::read().context("cannot list the interfaces")?;
            tables.set_links(&stack::links(&topology, &self.ways_out))?;
        }
        self.stale.links = false;
        self.stale.routes &= tables.has_routes();
        if self.stale.routes && Instant::now() >= self.routes_due {
            let started = Instant::now();
            let listed = routes::list(|| tables.vouch_until(Tick(kernel::now().0 + LEASE)));
            self.routes_due = started + started.elapsed() * ROUTES_SHARE;
            tables.set_routes(&listed.context("cannot copy the routes for `reverse-path`")?)?;
            self.stale.routes = false;
        }
        Ok(())
    }
}
