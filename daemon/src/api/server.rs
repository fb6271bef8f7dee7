//! The daemon's end of the control socket.
//!
//! The socket's mode and group decide who may connect, and so read. A change also takes root, by the
//! credentials that the kernel reports for the peer.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use nix::unistd::{Gid, Group, Uid};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixSocket, UnixStream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::{Answer, Envelope, Request, VERSION, socket_path};
use crate::support::{hold, lock, remove};

const LONGEST_QUESTION: u64 = 4096;
/// Room for the largest live set, in IPv6 ranges.
const LONGEST_CHANGE: u64 = 384 << 20;
/// How long a client may take to ask, and again to take its answer.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long the look-up of a group may take.
const GROUP_PATIENCE: Duration = Duration::from_secs(5);
/// Connections at once from those who may only read. Root is never kept waiting by them.
const READERS: usize = 8;

/// The runtime directory, held, and the socket in it.
pub(crate) struct Socket {
    path: PathBuf,
    /// Bound, but it refuses connections until there is something to tell.
    bound: std::sync::Mutex<Option<UnixSocket>>,
    /// The group that was last found, which is not looked up again.
    shared_with: std::sync::Mutex<Option<String>>,
    lock: File,
}

impl Socket {
    pub(crate) fn bind(directory: &Path) -> Result<Self> {
        let lock = Self::lock(directory)?;
        let path = socket_path(directory);
        let bound = UnixSocket::new_stream().and_then(|socket| {
            remove(&path)?;
            socket.bind(&path)?;
            fs::set_permissions(&path, Permissions::from_mode(0o600))?;
            Ok(socket)
        });
        let bound = bound.with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self { path, bound: Some(bound).into(), shared_with: None.into(), lock })
    }

    fn lock(directory: &Path) -> Result<File> {
        let created = fs::DirBuilder::new().recursive(true).mode(0o755).create(directory);
        let file = created.and_then(|()| {
            OpenOptions::new().append(true).create(true).mode(0o600).open(directory.join("lock"))
        });
        lock(file.with_context(|| format!("cannot use {}", directory.display()))?, directory)
    }

    /// Lets `group` connect, or without one only root.
    pub(crate) fn share_with(&self, group: Option<&str>) -> Result<()> {
        let set = |group: Gid, mode| {
            nix::unistd::chown(&self.path, None, Some(group))?;
            fs::set_permissions(&self.path, Permissions::from_mode(mode))
        };
        let mut shared_with = hold(&self.shared_with);
        if shared_with.as_deref() == group {
            return Ok(());
        }
        *shared_with = None;
        set(Gid::effective(), 0o600)?;
        if let Some(name) = group {
            let found = find_group(name)
                .with_context(|| format!("only root can read: `control.group` is {name:?}"))?;
            set(found, 0o660).with_context(|| format!("cannot let the group {name} read"))?;
            *shared_with = Some(name.into());
        }
        Ok(())
    }

    pub(crate) fn listen(&self, runtime: &Handle) -> Result<UnixListener> {
        let _inside = runtime.enter();
        Ok(hold(&self.bound).take().context("the socket listens already")?.listen(128)?)
    }

    /// Leaves the directory to the next daemon.
    pub(crate) fn close(&self) {
        // Should they fail, the next start removes the socket, and our exit frees the lock.
        let _ = fs::remove_file(&self.path);
        let _ = self.lock.unlock();
    }
}

/// The answer may have to come from a directory server that the policy has just cut off.
fn find_group(name: &str) -> Result<Gid> {
    let (name, (done, found)) = (name.to_owned(), std::sync::mpsc::channel());
    std::thread::Builder::new().spawn(move || done.send(Group::from_name(&name)).ok())?;
    let found = found.recv_timeout(GROUP_PATIENCE).ok().context("its look-up has not been answered")?;
    Ok(found.ok().flatten().context("there is no such group")?.gid)
}

/// An answer, ready to send.
pub(crate) struct Reply(Vec<u8>);

impl Reply {
    pub(crate) fn of<T: Serialize>(result: Result<T>) -> Self {
        let answer = result.map_or_else(|error| Answer::Error(format!("{error:#}")), Answer::Ok);
        match serde_json::to_vec(&answer) {
            Ok(line) => Self(line),
            Err(error) => Self::of::<()>(Err(error.into())),
        }
    }
}

pub(crate) trait Answering: Send + Sync + 'static {
    fn answer(self: Arc<Self>, request: Request) -> impl Future<Output = Reply> + Send;
}

/// Each connection holds a clone of `daemon` until its answer is sent.
pub(crate) async fn serve(listener: UnixListener, daemon: Arc<impl Answering>) {
    let readers = Arc::new(Semaphore::new(READERS));
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let is_root =
                    stream.peer_cred().is_ok_and(|peer| [0, Uid::effective().as_raw()].contains(&peer.uid()));
                let turn = (!is_root).then(|| readers.clone().try_acquire_owned()).transpose();
                let (Ok(turn), daemon) = (turn, daemon.clone()) else { continue };
                tokio::spawn(async move {
                    if let Err(error) = converse(stream, is_root, &daemon).await {
                        tracing::debug!("a client of the control socket failed: {error}");
                    }
                    drop(turn);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept on the control socket: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn converse(mut stream: UnixStream, is_root: bool, daemon: &Arc<impl Answering>) -> io::Result<()> {
    let mut line = Vec::new();
    let request = (&mut stream).take(if is_root { LONGEST_CHANGE } else { LONGEST_QUESTION });
    timeout(PATIENCE, BufReader::with_capacity(1 << 16, request).read_until(b'\n', &mut line)).await??;
    let Reply(mut answer) = match admit(&line, is_root) {
        Ok(request) => daemon.clone().answer(request).await,
        Err(error) => Reply::of::<()>(Err(error)),
    };
    answer.push(b'\n');
    timeout(PATIENCE, stream.write_all(&answer)).await?
}

fn admit(line: &[u8], is_root: bool) -> Result<Request> {
    #[derive(Deserialize)]
    struct Stamp {
        version: u32,
    }
    let unreadable = |error| anyhow!("the daemon cannot read this request: {error}");
    let Stamp { version } = serde_json::from_slice(line).map_err(unreadable)?;
    ensure!(
        version == VERSION,
        "the daemon speaks version {VERSION} and this command {version}; restart the daemon"
    );
    let Envelope { request, .. } = serde_json::from_slice(line).map_err(unreadable)?;
    ensure!(is_root || request.only_reads(), "only root may do that");
    Ok(request)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_requests_are_read_and_only_questions_are_open_to_all() {
        for (command, is_open) in [
            (r#""status""#, true),
            (r#""stats","rules":"all""#, true),
            (r#""stats","rules":{"busiest":10}"#, true),
            (r#""flows","address":"192.0.2.1""#, true),
            (r#""flush_flows""#, false),
            (r#""learn_flows""#, false),
            (r#""reload""#, false),
            (r#""reload","confirm_within_ms":30000"#, false),
            (r#""reload_lists""#, false),
            (r#""reload_unless_reverted""#, false),
            (r#""history""#, true),
            (r#""show","generation":3"#, false),
            (r#""dry_run""#, false),
            (r#""confirm""#, false),
            (r#""rollback""#, false),
            (r#""detach""#, false),
            (r#""change_set","set":"bans","edits":[{"add":{"addresses":"192.0.2.1 ::1"}}]"#, false),
            (r#""flush_set","set":"bans","by":"me""#, false),
            (r#""list_sets""#, true),
        ] {
            let line = format!(r#"{{"version":1,"command":{command}}}"#);
            assert!(admit(line.as_bytes(), true).is_ok(), "{line}");
            assert_eq!(admit(line.as_bytes(), false).is_ok(), is_open, "{line}");
        }
        assert!(admit(br#"{"version":2,"command":"status"}"#, true).is_err());
    }
}
