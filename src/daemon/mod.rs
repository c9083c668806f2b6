//! The life of a daemon: attach one or more volumes of an image, serve each in threads of its
//! own, and flush each when its mount ends.

mod attach;
mod background;
mod control;
mod group;
mod inherited;
mod lease;
mod signals;
mod stats;

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use fuser::{Config, Session, SessionACL};
use signal_hook::iterator::Signals;

use attach::attach;
pub use attach::{abort, attach_shared, detach};
pub use background::fork_daemon;
use control::Control;
pub use control::{Client, Reply};
pub use group::Group;
pub use inherited::Inherited;
use lease::Lease;

use crate::driver::{Driver, Flusher};
use crate::error::{Error, Result};
use crate::fuse::{Adapter, Dispatcher, Rights, Server, THREADS};
pub use crate::fuse::{Audience, MountFlags, Settings};
use crate::host::mount_table::{self, Mounted};
use crate::host::{dirty_pages, kernel, memory};

/// What a daemon logs by default. fuser warns of every call that a file system leaves out.
pub const LOG_FILTER: &str = "warn,fuser=error";

pub struct Daemon {
    lease: Option<Arc<Lease>>,
    signals: Signals,
    volumes: Vec<Served>,
    events: (mpsc::Sender<Event>, mpsc::Receiver<Event>),
    /// The volumes are mounted side by side in one folder, and are unmounted together.
    is_group: bool,
    /// Declared after `volumes`, whose folders are inside it.
    own_dir: Option<OwnDir>,
    exits_on_signal: bool,
}

struct Served {
    server: Arc<Server>,
    control: Option<Control>,
    flusher: Flusher,
    own_dir: Option<OwnDir>,
}

enum Event {
    /// The kernel has let go of the volume with this index.
    Ended(usize, Result<()>),
    /// Save, and leave the mounts to whoever made them.
    Exit,
}

fn cannot_start(error: io::Error) -> Error {
    Error::io("cannot start the daemon", error)
}

impl Daemon {
    /// `image` is the file to hold a lease on.
    pub fn new(image: Option<File>) -> Result<Self> {
        abort_on_panic();
        memory::limit_slack();
        Ok(Self {
            signals: signals::catch().map_err(cannot_start)?,
            lease: image.map(Lease::new),
            volumes: Vec::new(),
            events: mpsc::channel(),
            is_group: false,
            own_dir: None,
            exits_on_signal: false,
        })
    }

    /// Makes the mounts to come a [group](Group). `own_dir` goes with the last of them.
    pub fn form_group(&mut self, own_dir: Option<OwnDir>) {
        (self.is_group, self.own_dir) = (true, own_dir);
    }

    /// For mounts that we cannot end.
    pub fn exit_on_signal(&mut self) {
        self.exits_on_signal = true;
    }

    /// Mounts a volume, and starts to serve it.
    pub fn mount(&mut self, driver: Arc<Driver>, settings: Settings) -> Result<()> {
        let dir = settings.dir.clone();
        let mut own_dir = settings.owns_dir.then(|| OwnDir(dir.clone()));
        let connection = attach(&settings, Rights::new(&settings, &driver))?;
        let start = || {
            let mounted = mount_table::at(&dir)?.ok_or(io::ErrorKind::NotFound)?;
            self.start(driver, settings, connection, mounted)?.own_dir = own_dir.take();
            Ok(())
        };
        start().map_err(|error| {
            let _ = detach(&dir, true);
            cannot_start(error)
        })
    }

    /// Serves a volume on a connection that another process has mounted. `mounted` is as much as
    /// is known of that mount.
    pub fn adopt(
        &mut self,
        driver: Arc<Driver>,
        settings: Settings,
        connection: OwnedFd,
        mounted: Mounted,
    ) -> Result<()> {
        self.start(driver, settings, connection, mounted).map(drop).map_err(cannot_start)
    }

    fn start(
        &mut self,
        driver: Arc<Driver>,
        settings: Settings,
        connection: OwnedFd,
        mounted: Mounted,
    ) -> io::Result<&mut Served> {
        self.lease.as_ref().inspect(|lease| lease.share_with(&driver));
        let flusher = Flusher::spawn(driver.clone())?;
        let dispatcher = Dispatcher::new(connection.try_clone()?, settings.polls);
        let server = Arc::new(Server::new(driver.clone(), settings, mounted.clone(), dispatcher));
        let session = open_session(&server, connection)?;
        let mut control = None;
        if !mounted.device.is_empty() {
            widen_read_ahead(&mounted);
            if driver.is_writable()
                && let Err(error) = dirty_pages::regularly(server.writers.clone(), mounted)
            {
                log::warn!("changes to a file that stays open may wait for 30 seconds: {error}");
            }
            control = Control::listen(server.clone(), self.is_group)
                .inspect_err(|error| log::warn!("`platterfs stats` will not work: {error}"))
                .ok();
        }
        let (index, events) = (self.volumes.len(), self.events.0.clone());
        std::thread::Builder::new().name("session".into()).spawn(move || {
            let served = session.run().map_err(|error| Error::io("lost the kernel", error));
            let _ = events.send(Event::Ended(index, served));
        })?;
        self.volumes.push(Served { server, control, flusher, own_dir: None });
        Ok(&mut self.volumes[index])
    }

    /// Ends the mounts made so far, after a later step has failed.
    pub fn abandon(self) {
        self.volumes.iter().for_each(|volume| signals::unmount(&volume.server));
        let _ = self.wait();
    }

    /// Returns when every mount is gone and everything is on disk.
    pub fn wait(self) -> Result<()> {
        let Self { signals, volumes, events: (sender, events), mut own_dir, .. } = self;
        let servers = volumes.iter().map(|volume| volume.server.clone()).collect();
        let exit = self.exits_on_signal.then_some(move || _ = sender.send(Event::Exit));
        if let Err(error) = signals::answer(signals, servers, exit) {
            log::error!("signals will go unanswered: {error}");
        }
        let _ = std::env::set_current_dir("/");
        let mut volumes: Vec<_> = volumes.into_iter().map(Some).collect();
        let mut outcome = Ok(());
        while volumes.iter().any(Option::is_some) {
            let Ok(Event::Ended(index, served)) = events.recv() else {
                let save = |it: &Served| it.server.outcome(it.server.driver.settle());
                return volumes.iter().flatten().map(save).fold(outcome, Result::and);
            };
            let Some(Served { server, control, flusher, own_dir: dir }) = volumes[index].take()
            else {
                continue;
            };
            let is_last = volumes.iter().all(Option::is_none);
            let tell_clients = control.map(Control::close);
            drop(flusher);
            let flushed = server.outcome(server.driver.close()).and(served);
            drop((dir, own_dir.take_if(|_| is_last)));
            if let Some(tell) = tell_clients {
                tell(&server, &flushed, is_last);
            }
            outcome = outcome.and(flushed);
        }
        outcome
    }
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
    let _ = kernel::set_read_ahead(&mounted.device, 1024);
}

fn open_session(server: &Arc<Server>, connection: OwnedFd) -> io::Result<Session<Adapter>> {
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
        let failure = flushed.err().map(|error| error.to_string()).or(earlier);
        let loss = failure.map(|error| format!("not all changes were saved: {error}"));
        let warning = self.driver.cache().device().warning();
        let problems: Vec<String> = loss.into_iter().chain(warning).collect();
        if problems.is_empty() { Ok(()) } else { Err(Error::Invalid(problems.join("; "))) }
    }
}

/// A folder that goes when the mount does.
pub struct OwnDir(pub PathBuf);

impl Drop for OwnDir {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir(&self.0);
    }
}
