//! The socket on which a daemon answers `stats` and `unmount`.
//!
//! It has an abstract name made from the mount's device number. Anyone can take such a name first,
//! in which case the daemon adds a random suffix, and clients look for it in the kernel's list.
//!
//! Each message is a line of JSON. The daemon greets with its statistics. A client that then
//! unmounts sends a byte, and gets the outcome of the flush. Only the mount's owner and root are
//! served, and a client trusts only the mount's owner.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::socket_peercred;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{fetch_pages, outcome_of, stats};
use crate::error::{Errno, Error, Result};
use crate::fuse::Server;
use crate::host::mount_table::{self, Mounted};
use crate::host::supervisor::{self, Answer, Request};
use crate::host::{grants, kernel};

fn usual_name(device: &str) -> String {
    format!("platterfs/{device}")
}

/// A request for the listening socket of the mount with this device number.
#[derive(Serialize, Deserialize)]
pub(super) struct Listen(String);

impl Request for Listen {
    type Reply = ();

    fn is_granted(&self) -> bool {
        grants::is_own_mount(&self.0)
    }

    fn perform(self) -> Answer<()> {
        let bind = |name| UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?);
        let listener = bind(usual_name(&self.0)).or_else(|_| {
            let mut suffix = [0; 8];
            rustix::rand::getrandom(&mut suffix, rustix::rand::GetRandomFlags::empty())?;
            bind(format!("{}/{:x}", usual_name(&self.0), u64::from_ne_bytes(suffix)))
        })?;
        Ok(((), Some(listener.into())))
    }
}

/// The names on which the mount's daemon may be listening.
fn names(mounted: &Mounted) -> Vec<String> {
    let usual = usual_name(&mounted.device);
    let mut names = kernel::abstract_sockets();
    names.retain(|name| name.strip_prefix(&usual).is_some_and(|end| end.starts_with('/')));
    names.push(usual);
    names.sort_unstable();
    names.dedup();
    names
}

/// The daemon's end of the socket.
pub struct Control {
    listener: Arc<UnixListener>,
    clients: Arc<Mutex<Vec<Weak<UnixStream>>>>,
}

fn send_outcome(mut client: &UnixStream, server: &Server, flushed: &Result<()>, last: bool) {
    let error = flushed.as_ref().err().map(Error::to_string);
    let outcome = json!({"error": error, "damage": server.driver.stopped_by(), "last": last});
    // A client that has left needs no answer.
    let _ = client.write_all(format!("{outcome}\n").as_bytes());
}

fn serve(mut client: &UnixStream, server: &Server, is_grouped: bool) -> io::Result<()> {
    if server.kernel.dispatcher.has_ended() {
        // The device number may be another mount's by now.
        return Ok(());
    }
    let mut greeting = stats::collect(server);
    greeting["grouped"] = is_grouped.into();
    client.write_all(format!("{greeting}\n").as_bytes())?;
    client.read_exact(&mut [0])?;
    if server.kernel.dispatcher.has_ended() {
        // The daemon's exit will answer. Keep the socket open until then.
        return client.read_exact(&mut [0]);
    }
    // The volume was remounted, is still mounted elsewhere, or is in use after a lazy unmount.
    let device = &server.kernel.mounted.device;
    if let Some(mounted) = mount_table::all().into_iter().flatten().find(|m| m.device == *device) {
        server.nodes.is_remounted_read_only.store(mounted.is_read_only, Ordering::Relaxed);
    }
    let fetched = fetch_pages(server);
    send_outcome(client, server, &outcome_of(server, server.driver.settle().and(fetched)), false);
    Ok(())
}

impl Control {
    pub fn listen(server: Arc<Server>, is_grouped: bool) -> io::Result<Self> {
        let listener = supervisor::open(Listen(server.kernel.mounted.device.clone()))?;
        let control = Self { listener: Arc::new(listener), clients: Arc::default() };
        let listener = control.listener.clone();
        let clients = control.clients.clone();
        std::thread::Builder::new().name("control".into()).spawn(move || {
            let me = rustix::process::geteuid();
            for client in listener.incoming() {
                let client = match client {
                    Ok(client) => Arc::new(client),
                    // `close` has shut the socket down.
                    Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
                    // We are out of descriptors or memory, which may pass.
                    Err(_) => {
                        std::thread::sleep(Duration::from_millis(100));
                        continue;
                    }
                };
                if socket_peercred(&client).is_ok_and(|peer| peer.uid == me || peer.uid.is_root()) {
                    let mut clients = clients.lock();
                    let server = server.clone();
                    clients.retain(|client| client.strong_count() > 0);
                    clients.push(Arc::downgrade(&client));
                    // Without a thread the socket closes, which the client reports.
                    let _ = std::thread::Builder::new()
                        .spawn(move || serve(&client, &server, is_grouped));
                }
            }
        })?;
        Ok(control)
    }

    /// Stops listening. The returned function tells the waiting clients the result of the last
    /// flush, and whether the daemon now exits.
    pub fn close(self) -> impl FnOnce(&Server, &Result<()>, bool) {
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        let clients = self.clients;
        move |server, flushed, is_last| {
            for client in clients.lock().iter().filter_map(Weak::upgrade) {
                send_outcome(&client, server, flushed, is_last);
            }
        }
    }
}

pub struct Client {
    daemon: BufReader<UnixStream>,
    pub stats: Value,
    /// The mount is one of a [group](super::Group).
    pub is_grouped: bool,
}

fn receive(daemon: &mut BufReader<UnixStream>) -> Option<Value> {
    let mut line = String::new();
    daemon.read_line(&mut line).ok()?;
    serde_json::from_str(&line).ok()
}

/// The result of calling a daemon.
pub enum Reply {
    Answered(Client),
    /// The daemon exists, but is stopped or stuck.
    Silent,
    /// The daemon is dead, another user's, or in another network namespace.
    Absent,
}

/// Connects without waiting: another user's socket may never accept.
fn dial(name: &str, owner: Option<u32>) -> Option<UnixStream> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket =
        rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None).ok()?;
    rustix::net::connect(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes()).ok()?)
        .ok()?;
    let socket = UnixStream::from(socket);
    socket.set_nonblocking(false).ok()?;
    (Some(socket_peercred(&socket).ok()?.uid.as_raw()) == owner).then_some(socket)
}

impl Client {
    /// How long a working daemon may take to greet, on an overloaded machine.
    pub const TIMEOUT: Duration = Duration::from_secs(10);

    /// Returns `None` unless the daemon answers.
    pub fn connect(mounted: &Mounted) -> Option<Self> {
        match Self::call(mounted, Self::TIMEOUT) {
            Reply::Answered(client) => Some(client),
            Reply::Silent | Reply::Absent => None,
        }
    }

    pub fn call(mounted: &Mounted, timeout: Duration) -> Reply {
        let deadline = Instant::now() + timeout;
        // The daemon of an earlier mount with this number may still hold one of the names.
        let mut sockets: Vec<_> =
            names(mounted).iter().filter_map(|name| dial(name, mounted.owner)).collect();
        while !sockets.is_empty() {
            let left = Timespec::try_from(deadline.saturating_duration_since(Instant::now()));
            let mut waiting: Vec<_> =
                sockets.iter().map(|it| PollFd::new(it, PollFlags::IN)).collect();
            if poll(&mut waiting, left.ok().as_ref()) == Err(Errno::INTR) {
                continue;
            }
            let Some(ready) = waiting.iter().position(|it| !it.revents().is_empty()) else {
                return Reply::Silent;
            };
            let mut daemon = BufReader::new(sockets.swap_remove(ready));
            if let Some(Value::Object(mut stats)) = receive(&mut daemon) {
                let is_grouped = stats.remove("grouped") == Some(true.into());
                return Reply::Answered(Self { daemon, stats: stats.into(), is_grouped });
            }
        }
        Reply::Absent
    }

    /// After unmounting or remounting, waits until everything is on disk.
    pub fn wait_for_flush(mut self) -> Result<()> {
        // A daemon that has answered already may be gone.
        let _ = self.daemon.get_mut().write_all(b"\n");
        let outcome = receive(&mut self.daemon).unwrap_or_else(
            || json!({"error": "the daemon died before it had flushed; run `platterfs fsck`"}),
        );
        if outcome["last"] == true {
            // The socket closes when the daemon exits, and so unlocks the image.
            receive(&mut self.daemon);
        }
        if let Some(damage) = outcome["damage"].as_str() {
            log::warn!("{damage}; run `platterfs fsck --repair` on the image");
        }
        outcome["error"].as_str().map_or(Ok(()), |error| Err(Error::Invalid(error.to_owned())))
    }
}
