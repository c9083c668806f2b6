//! The life of a mount: attach, serve, answer signals, flush.

use std::fs::File;
use std::io;
use std::sync::Arc;

use fuser::{Config, Session, SessionACL};
use signal_hook::consts::{SIGHUP, SIGINT, SIGIO, SIGTERM};
use signal_hook::iterator::Signals;

use super::adapter::Adapter;
use super::attach::{attach, detach};
use super::control::Control;
use super::dispatch::Dispatcher;
use super::lease::Lease;
use super::rights::Rights;
use super::server::{Server, THREADS};
use super::table::{self, Mounted};
use super::{Audience, Settings, force_writeback, memory};
use crate::driver::{Driver, Flusher};
use crate::error::{Error, Result};

/// Mounts, calls `ready`, and returns when the mount is gone and everything is on disk. `image`
/// is the file to hold a lease on.
pub fn serve(
    driver: Arc<Driver>,
    image: Option<File>,
    settings: Settings,
    ready: impl FnOnce() -> io::Result<()>,
) -> Result<()> {
    abort_on_panic();
    memory::limit_slack();
    let failed = |error| Error::io("cannot start the daemon", error);
    let signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGIO]).map_err(failed)?;
    // Past a limit on file size, a write to the image should fail and not kill us.
    signal_hook::flag::register(libc::SIGXFSZ, Arc::default()).map_err(failed)?;
    if let Some(image) = image {
        Lease::install(&driver, image);
    }
    let flusher = Flusher::spawn(driver.clone()).map_err(failed)?;

    let dir = settings.dir.clone();
    let own_dir = settings.owns_dir.then(|| OwnDir(dir.clone()));
    let connection = attach(&settings, Rights::new(&settings, &driver))?;
    let start = || {
        let mounted = table::at(&dir)?.ok_or(io::ErrorKind::NotFound)?;
        let dispatcher = Dispatcher::new(connection.try_clone()?, settings.polls);
        let server = Arc::new(Server::new(driver.clone(), settings, mounted.clone(), dispatcher));
        let session = open_session(&server, connection)?;
        widen_read_ahead(&mounted);
        if driver.is_writable()
            && let Err(error) = force_writeback::regularly(server.writers.clone(), mounted.clone())
        {
            log::warn!("changes to a file that stays open may wait for 30 seconds: {error}");
        }
        let control = Control::listen(server.clone())
            .inspect_err(|error| log::warn!("`platterfs stats` will not work: {error}"));
        let watcher = Watcher { server: server.clone() };
        std::thread::Builder::new().name("signals".into()).spawn(|| watcher.run(signals))?;
        std::env::set_current_dir("/")?;
        ready()?;
        io::Result::Ok((server, session, control.ok()))
    };
    let (server, session, control) = start().map_err(|error| {
        let _ = detach(&dir, true);
        failed(error)
    })?;

    let served = session.run().map_err(|error| Error::io("lost the kernel", error));
    let tell_clients = control.map(Control::close);
    drop(flusher);
    let flushed = server.outcome(driver.close()).and(served);
    drop(own_dir);
    if let Some(tell) = tell_clients {
        tell(&server, &flushed);
    }
    flushed
}

/// A thread that died would leave its caller waiting. With the process gone, every call fails.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// The protocol can only lower the kernel's 128 KiB. Root can raise it to the size of a request.
fn widen_read_ahead(mounted: &Mounted) {
    let _ = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mounted.device), "1024");
}

fn open_session(
    server: &Arc<Server>,
    connection: std::os::fd::OwnedFd,
) -> io::Result<Session<Adapter>> {
    // The kernel keeps other users out by itself, except that it knows no `allow_root`.
    let acl = match server.settings.audience {
        Audience::OwnerAndRoot => SessionACL::RootAndOwner,
        Audience::Owner | Audience::Everyone => SessionACL::All,
    };
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    let session = Session::from_fd(Adapter(server.clone()), connection, acl, config)?;
    server.connect(session.notifier());
    Ok(session)
}

impl Server {
    /// What to report of a flush, given that data may have been lost before it.
    pub(super) fn outcome(&self, flushed: Result<()>) -> Result<()> {
        let earlier = self.refused_write.get().cloned().or_else(|| self.losses.describe());
        match flushed.err().map(|error| error.to_string()).or(earlier) {
            Some(error) => Err(Error::Invalid(format!("not all changes were saved: {error}"))),
            None => Ok(()),
        }
    }
}

/// A folder that goes when the mount does.
struct OwnDir(std::path::PathBuf);

impl Drop for OwnDir {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir(&self.0);
    }
}

struct Watcher {
    server: Arc<Server>,
}

impl Watcher {
    fn run(self, mut signals: Signals) {
        for signal in &mut signals {
            match signal {
                // The main thread is on its way to the last flush, which frees unlinked files too.
                _ if self.server.dispatcher.has_ended() => {}
                SIGIO => self.yield_lease(),
                _ => self.unmount(),
            }
        }
    }

    fn yield_lease(&self) {
        if let Err(error) = self.server.driver.hand_over() {
            log::error!("{error}");
        }
    }

    /// A mount that is in use leaves its folder at once, and ends when its last user is done.
    fn unmount(&self) {
        let Server { mounted, writers, .. } = &*self.server;
        if let Err(error) = force_writeback::now(writers, mounted) {
            log::error!("not all changes were saved: {error}");
        }
        let moved = mounted.within_reach().into_iter().find(|mount| mount.id == mounted.id);
        let dir = &moved.as_ref().unwrap_or(mounted).dir;
        if moved.is_some()
            && let Err(error) = detach(dir, true)
        {
            log::error!("cannot unmount {}: {error}", dir.display());
        }
        if !self.server.dispatcher.has_ended() {
            log::warn!("{} is still in use; flushing, and waiting for its users", dir.display());
            self.yield_lease();
        }
    }
}
