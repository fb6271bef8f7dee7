//! The copy of the live sets in the state directory, and the one thread that touches it.
//!
//! `live-sets` follows the pinned journal: a change is appended, and a journal that begins again replaces the
//! file. `live-sets-kernel` has the bans that rules have made, and is always written whole. Nothing is written
//! over a file that could not be read, since it may be sound.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::dataplane::{BansMark, LiveSets, Position, Recalled, StoredSets};
use crate::support::{hold, private_directory, remove};

const ENTRIES: &str = "live-sets";
const BANS: &str = "live-sets-kernel";

/// How long the first load waits for the files, and a call may take before the disk counts as hung.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a stop waits for the last changes to be written.
const LAST_PATIENCE: Duration = Duration::from_secs(3);
/// How often the thread looks for work unasked, and how soon it tries again what has failed.
const PACE: Duration = Duration::from_secs(1);
/// Rules may ban without end, so their file is written no faster than this, in bytes a second.
const BANS_RATE: u64 = 10_000;

enum Order {
    CatchUp,
    Finish(Sender<()>),
}

#[derive(Default)]
struct Health {
    busy_since: Option<Instant>,
    failure: Option<String>,
    loss: Option<String>,
}

pub(super) struct DiskCopy {
    directory: PathBuf,
    orders: Sender<Order>,
    health: Arc<Mutex<Health>>,
}

impl DiskCopy {
    /// Reads the files for `live`. It writes nothing before it is first told to catch up.
    pub(super) fn recall(live: Arc<LiveSets>, directory: PathBuf) -> Self {
        let ((orders, inbox), (answer, answers)) = (mpsc::channel(), mpsc::channel());
        live.expect(answers, Instant::now() + PATIENCE);
        let health = Arc::<Mutex<Health>>::default();
        let copier = Copier {
            live,
            directory: directory.clone(),
            health: health.clone(),
            answer: Some(answer),
            damaged: Vec::new(),
            position: Position::default(),
            bans: None,
            bans_due: Instant::now(),
        };
        thread::spawn(move || copier.run(&inbox));
        Self { directory, orders, health }
    }

    pub(super) fn catch_up(&self) {
        // The thread ends only after `finish`.
        let _ = self.orders.send(Order::CatchUp);
    }

    pub(super) fn finish(&self) {
        let (done, finished) = mpsc::channel();
        let _ = self.orders.send(Order::Finish(done));
        if finished.recv_timeout(LAST_PATIENCE).is_err() {
            tracing::warn!("the last changes to the live sets may not be on the disk");
        }
    }

    /// Why the disk is not up to date.
    pub(super) fn trouble(&self) -> Option<String> {
        let health = hold(&self.health);
        let is_hung = health.busy_since.is_some_and(|since| since.elapsed() > PATIENCE);
        let hung = || format!("the disk of {} does not answer", self.directory.display());
        is_hung.then(hung).or_else(|| health.failure.clone())
    }

    /// What the start found damaged.
    pub(super) fn loss(&self) -> Option<String> {
        hold(&self.health).loss.clone()
    }
}

struct Copier {
    live: Arc<LiveSets>,
    directory: PathBuf,
    health: Arc<Mutex<Health>>,
    /// Until the files have been read.
    answer: Option<Sender<Option<Recalled>>>,
    /// Files to set aside before they are replaced.
    damaged: Vec<PathBuf>,
    position: Position,
    /// What the file of bans has, and when it may next be written.
    bans: Option<BansMark>,
    bans_due: Instant,
}

impl Copier {
    fn run(mut self, inbox: &Receiver<Order>) {
        self.attempt(Self::read);
        let mut order = inbox.recv().map_err(RecvTimeoutError::from);
        while !matches!(order, Err(RecvTimeoutError::Disconnected)) {
            let finish = order.into_iter().chain(inbox.try_iter()).find(|it| matches!(it, Order::Finish(_)));
            if let Some(Order::Finish(done)) = finish {
                self.attempt(Self::write_last);
                let _ = done.send(());
                return;
            }
            if self.live.is_used() && !self.attempt(Self::write) {
                thread::sleep(PACE);
            }
            order = inbox.recv_timeout(PACE);
        }
    }

    /// Returns whether it went well.
    fn attempt(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> bool {
        hold(&self.health).busy_since = Some(Instant::now());
        let failure = work(self).err().map(|error| format!("{error:#}"));
        let mut health = hold(&self.health);
        if let Some(failure) = failure.as_ref().filter(|_| health.failure != failure && self.live.is_used()) {
            tracing::error!("cannot store the live sets: {failure}");
        }
        (health.busy_since, health.failure) = (None, failure);
        health.failure.is_none()
    }

    fn read(&mut self) -> Result<()> {
        let Some(answer) = self.answer.clone() else { return Ok(()) };
        let files =
            self.read_file(ENTRIES).and_then(|entries| Ok(Recalled { entries, bans: self.read_file(BANS)? }));
        // Nobody listens if the pins had the sets.
        let recalled = files.inspect_err(|_| _ = answer.send(None))?;
        let _ = answer.send(Some(recalled));
        self.answer = None;
        Ok(())
    }

    fn read_file(&mut self, name: &str) -> Result<StoredSets> {
        let path = self.directory.join(name);
        let stored = match fs::read(&path) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Ok(StoredSets::default());
            }
            bytes => bytes.map_err(Into::into).and_then(|bytes| StoredSets::decode(&bytes)),
        };
        let stored = stored.with_context(|| format!("cannot read {}", path.display()))?;
        if stored.is_cut_short {
            let loss = format!("{} was cut short or damaged; what came before that is kept", path.display());
            tracing::warn!("{loss}");
            hold(&self.health).loss = Some(loss);
            self.damaged.push(path);
        }
        Ok(stored)
    }

    fn write(&mut self) -> Result<()> {
        self.read()?;
        self.write_entries()?;
        if Instant::now() >= self.bans_due { self.write_bans() } else { Ok(()) }
    }

    /// Also notes the time, in case the next boot begins with an earlier date.
    fn write_last(&mut self) -> Result<()> {
        (self.bans, self.bans_due) = (None, Instant::now());
        self.write()?;
        if self.position == Position::default() {
            return Ok(());
        }
        self.append(&[LiveSets::farewell().into()])
    }

    fn write_entries(&mut self) -> Result<()> {
        let Some(backlog) = self.live.backlog(self.position) else { return Ok(()) };
        // After an error the file's end is unknown, so it is then written whole.
        self.position = Position::default();
        if backlog.is_whole { self.replace(ENTRIES, &backlog.pieces) } else { self.append(&backlog.pieces) }?;
        self.position = backlog.end;
        Ok(())
    }

    fn write_bans(&mut self) -> Result<()> {
        let Some(mark) = self.live.bans_mark().filter(|mark| Some(*mark) != self.bans) else { return Ok(()) };
        let path = self.directory.join(BANS);
        if let Some(bytes) = self.live.encode_bans() {
            self.bans_due = Instant::now() + Duration::from_secs(bytes.len() as u64 / BANS_RATE);
            self.replace(BANS, &[bytes.into()])?;
        } else if path.exists() {
            remove(&path).with_context(|| format!("cannot remove {}", path.display()))?;
        }
        self.bans = Some(mark);
        Ok(())
    }

    fn append(&self, pieces: &[Arc<[u8]>]) -> Result<()> {
        let path = self.directory.join(ENTRIES);
        let appended = File::options().append(true).open(&path).and_then(|file| write_all(file, pieces));
        appended.with_context(|| format!("cannot write {}", path.display()))
    }

    fn replace(&mut self, name: &str, pieces: &[Arc<[u8]>]) -> Result<()> {
        for path in self.damaged.drain(..) {
            let _ = fs::copy(&path, path.with_extension("unreadable"));
        }
        let path = self.directory.join(name);
        let next = path.with_extension("next");
        let replaced = publish(&self.directory, &next, &path, pieces).inspect_err(|_| drop(remove(&next)));
        replaced.with_context(|| format!("cannot write {}", path.display()))
    }
}

fn publish(directory: &Path, next: &Path, path: &Path, pieces: &[Arc<[u8]>]) -> io::Result<()> {
    private_directory(directory)?;
    write_all(File::create(next)?, pieces)?;
    fs::rename(next, path)?;
    File::open(directory)?.sync_all()
}

fn write_all(file: File, pieces: &[Arc<[u8]>]) -> io::Result<()> {
    let mut out = io::BufWriter::new(file);
    pieces.iter().try_for_each(|piece| out.write_all(piece))?;
    out.into_inner()?.sync_data()
}
