//! `set feed`: a firewall back end for programs that write their bans as lines.
//!
//! Lines that come together go to the daemon together. The writer cannot be told of a failure and will not say
//! anything twice, so a bad line is reported and passed over, and a daemon that is away is waited for.

use std::io::{self, BufRead, Write};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::builder::NonEmptyStringValueParser;
use inplay_config::text::{abridged, printable};
use nix::sys::signal::{SigSet, Signal};

use super::tools::{Order, Tool};
use super::{SetName, milliseconds};
use crate::api::report::SetChange;
use crate::api::{Client, Locations, Refusal, Request, SetEdit};
use crate::cli::outcome::{Failure, Outcome};

/// The most orders that wait, and that are sent at once.
const BATCH: usize = 100_000;
const RETRY: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub(in crate::cli) struct Feed {
    /// The live set
    name: SetName,
    /// Which program writes
    #[arg(long, value_name = "PROGRAM")]
    from: Tool,
    /// Whose the entries are [default: the program's name]
    #[arg(long, value_name = "OWNER", value_parser = NonEmptyStringValueParser::new())]
    by: Option<String>,
    #[command(flatten)]
    locations: Locations,
}

enum Event {
    /// With the time at which it was read.
    Order(Order, Instant),
    BadLine,
    End,
}

/// Set once no more lines will come.
type Ended = Arc<OnceLock<()>>;

impl Feed {
    pub(super) fn run(self) -> Outcome {
        let by = self.by.unwrap_or_else(|| self.from.name().into());
        let mut relay = Relay {
            client: self.locations.client()?,
            set: self.name.0,
            by,
            ended: Ended::default(),
            failed: false,
        };
        let (sender, events) = mpsc::sync_channel(BATCH);
        end_on_signal(sender.clone(), relay.ended.clone())?;
        let (tool, ended) = (self.from, relay.ended.clone());
        thread::spawn(move || read(tool, &sender, &ended));
        // It starts with no memory of its blocks, so it would never release those from before a crash.
        if tool == Tool::Sshguard {
            relay.flush()?;
        }

        let (mut batch, mut flushes_on_exit) = (Vec::new(), false);
        loop {
            let waiting = events.try_recv().ok();
            if waiting.is_none() || batch.len() == BATCH {
                relay.send(&std::mem::take(&mut batch))?;
            }
            match waiting.or_else(|| events.recv().ok()).unwrap_or(Event::End) {
                Event::Order(Order::FlushOnExit, _) => flushes_on_exit = true,
                Event::Order(Order::Flush, _) => {
                    batch.clear();
                    relay.flush()?;
                }
                Event::Order(order, read_at) => batch.push((order, read_at)),
                Event::BadLine => relay.failed = true,
                Event::End => break,
            }
        }
        if flushes_on_exit { relay.flush() } else { relay.send(&batch) }?;
        if relay.failed { Err(Failure::Finding) } else { Ok(()) }
    }
}

/// Must come before any other thread, which then inherits the blocked signals.
fn end_on_signal(events: SyncSender<Event>, ended: Ended) -> Result<()> {
    let signals: SigSet = [Signal::SIGINT, Signal::SIGTERM].into_iter().collect();
    signals.thread_block().context("cannot handle signals")?;
    thread::spawn(move || signals.wait().map(|_| end(&events, &ended)));
    Ok(())
}

fn end(events: &SyncSender<Event>, ended: &Ended) {
    let _ = ended.set(());
    let _ = events.send(Event::End);
}

fn read(tool: Tool, events: &SyncSender<Event>, ended: &Ended) {
    for (number, line) in (1..).zip(io::stdin().lock().split(b'\n').map_while(Result::ok)) {
        let line = String::from_utf8_lossy(&line);
        let event = match tool.read(&line) {
            Ok(None) => continue,
            Ok(Some(order)) => Event::Order(order, Instant::now()),
            Err(error) => {
                complain(&format!("line {number} is passed over: {error:#}: {}", abridged(&line, 200)));
                Event::BadLine
            }
        };
        let _ = events.send(event);
    }
    end(events, ended);
}

fn complain(message: &str) {
    // The writer may have closed our stderr.
    let _ = writeln!(io::stderr(), "inplay: {}", printable(message));
}

struct Relay {
    client: Client,
    set: String,
    by: String,
    ended: Ended,
    /// Whether anything was passed over.
    failed: bool,
}

impl Relay {
    fn flush(&mut self) -> Result<()> {
        let request = || Request::FlushSet { set: self.set.clone(), by: Some(self.by.clone()) };
        if let Some(refusal) = self.ask(request)? {
            self.report(&refusal.to_string());
        }
        Ok(())
    }

    /// A set that cannot take all of `orders` still gets those that it can.
    fn send(&mut self, orders: &[(Order, Instant)]) -> Result<()> {
        let (mut parts, mut refused) = (vec![orders], None);
        while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
            let edits = || part.iter().filter_map(edit).collect();
            let request =
                || Request::ChangeSet { set: self.set.clone(), by: Some(self.by.clone()), edits: edits() };
            match self.ask(request)? {
                None => {}
                Some(refusal) if part.len() == 1 => refused.get_or_insert((refusal, 0)).1 += 1,
                Some(_) => parts.extend([&part[part.len() / 2..], &part[..part.len() / 2]]),
            }
        }
        if let Some((refusal, count)) = refused {
            self.report(&format!("{count} of {} lines are passed over: {refusal}", orders.len()));
        }
        Ok(())
    }

    fn report(&mut self, message: &str) {
        complain(message);
        self.failed = true;
    }

    /// Returns the daemon's objection, if it has one. Fails if the input has ended and the daemon is away.
    fn ask(&self, request: impl Fn() -> Request) -> Result<Option<Refusal>> {
        let mut has_waited = false;
        loop {
            match self.client.ask::<SetChange>(request()).map_err(anyhow::Error::downcast) {
                Ok(_) => return Ok(None),
                Err(Ok(refusal)) => return Ok(Some(refusal)),
                Err(Err(error)) if self.ended.get().is_some() => return Err(error),
                Err(Err(error)) if !has_waited => complain(&format!("{error:#}; waiting for it")),
                Err(Err(_)) => {}
            }
            has_waited = true;
            thread::sleep(RETRY);
        }
    }
}

/// A ban is shortened by the time that it has waited.
fn edit((order, read_at): &(Order, Instant)) -> Option<SetEdit> {
    match order {
        Order::Ban(addresses, time) => {
            let for_ms = time.map(|time| milliseconds(time.saturating_sub(read_at.elapsed())));
            Some(SetEdit::Add { addresses: addresses.to_string(), for_ms })
        }
        Order::Unban(addresses) => Some(SetEdit::Del { addresses: addresses.to_string() }),
        Order::Flush | Order::FlushOnExit => None,
    }
}
