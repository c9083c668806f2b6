//! The socket on which a daemon answers `stats` and `unmount`.
//!
//! It has an abstract name made from the mount's device number. Each message is a line of JSON.
//! The daemon greets with its statistics. A client that then unmounts sends a byte, and gets the
//! outcome of the flush. Only the mount's owner and root are served.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::net::sockopt::socket_peercred;
use serde_json::{Value, json};

use super::force_writeback;
use super::server::Server;
use super::table::{self, Mounted};
use crate::error::{Error, Result};

fn address(mounted: &Mounted) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("platterfs/{}", mounted.device))
}

/// The daemon's end.
pub struct Control {
    listener: Arc<UnixListener>,
    clients: Arc<Mutex<Vec<Weak<UnixStream>>>>,
}

fn send_outcome(mut client: &UnixStream, server: &Server, flushed: &Result<()>, last: bool) {
    let error = flushed.as_ref().err().map(Error::to_string);
    let outcome = json!({"error": error, "damage": server.driver.stopped_by(), "last": last});
    let _ = client.write_all(format!("{outcome}\n").as_bytes());
}

fn serve(mut client: &UnixStream, server: &Server) -> io::Result<()> {
    client.write_all(format!("{}\n", server.stats()).as_bytes())?;
    client.read_exact(&mut [0])?;
    if server.dispatcher.has_ended() {
        // The daemon's exit will answer. Keep the socket open until then.
        return client.read_exact(&mut [0]);
    }
    // The volume was remounted, is still mounted elsewhere, or is in use after a lazy unmount.
    let device = &server.mounted.device;
    if let Some(mounted) = table::all().into_iter().flatten().find(|m| m.device == *device) {
        server.is_remounted_read_only.store(mounted.is_read_only, Ordering::Relaxed);
    }
    let fetched = force_writeback::now(&server.writers, &server.mounted);
    send_outcome(client, server, &server.outcome(server.driver.settle().and(fetched)), false);
    Ok(())
}

impl Control {
    pub fn listen(server: Arc<Server>) -> io::Result<Self> {
        let address = address(&server.mounted)?;
        // The last mount with this number may not have noticed its end yet.
        let mut bound = UnixListener::bind_addr(&address);
        for _ in 0..200 {
            if bound.is_err() {
                std::thread::sleep(Duration::from_millis(10));
                bound = UnixListener::bind_addr(&address);
            }
        }
        let control = Self { listener: Arc::new(bound?), clients: Arc::default() };
        let (listener, clients) = (control.listener.clone(), control.clients.clone());
        std::thread::Builder::new().name("control".into()).spawn(move || {
            let me = rustix::process::geteuid();
            for client in listener.incoming().map_while(io::Result::ok).map(Arc::new) {
                if socket_peercred(&client).is_ok_and(|peer| peer.uid == me || peer.uid.is_root()) {
                    let (mut clients, server) = (clients.lock(), server.clone());
                    clients.retain(|client| client.strong_count() > 0);
                    clients.push(Arc::downgrade(&client));
                    let _ = std::thread::Builder::new().spawn(move || serve(&client, &server));
                }
            }
        })?;
        Ok(control)
    }

    /// Gives up the name, and returns what tells the waiting clients how the last flush went.
    pub fn close(self) -> impl FnOnce(&Server, &Result<()>) {
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        let clients = self.clients;
        move |server, flushed| {
            for client in clients.lock().iter().filter_map(Weak::upgrade) {
                send_outcome(&client, server, flushed, true);
            }
        }
    }
}

pub struct Client {
    daemon: BufReader<UnixStream>,
    pub stats: Value,
}

fn receive(daemon: &mut BufReader<UnixStream>) -> Option<Value> {
    let mut line = String::new();
    daemon.read_line(&mut line).ok()?;
    serde_json::from_str(&line).ok()
}

impl Client {
    /// `None` if the daemon is dead, another user's, or in another network namespace.
    pub fn connect(mounted: &Mounted) -> Option<Self> {
        let socket = UnixStream::connect_addr(&address(mounted).ok()?).ok()?;
        let is_owner = Some(socket_peercred(&socket).ok()?.uid.as_raw()) == mounted.owner;
        let mut daemon = is_owner.then(|| BufReader::new(socket))?;
        Some(Self { stats: receive(&mut daemon)?, daemon })
    }

    /// After unmounting or remounting, waits until everything is on disk.
    pub fn wait_for_flush(mut self) -> Result<()> {
        // A daemon that has answered already may be gone.
        let _ = self.daemon.get_mut().write_all(b"\n");
        let outcome = receive(&mut self.daemon).unwrap_or_else(
            || json!({"error": "the daemon died before it had flushed; run `platterfs fsck`"}),
        );
        if outcome["last"] == true {
            // The socket closes when the daemon exits, and so lets go of the image.
            receive(&mut self.daemon);
        }
        if let Some(damage) = outcome["damage"].as_str() {
            log::warn!("{damage}; run `platterfs fsck --repair` on the image");
        }
        outcome["error"].as_str().map_or(Ok(()), |error| Err(Error::Invalid(error.to_owned())))
    }
}
