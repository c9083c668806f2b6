//! The life of a daemon: attach one or more volumes of an image, serve each in threads of its
//! own, and flush each when its mount ends.

mod attach;
mod background;
mod control;
mod defaults;
mod group;
mod inherited;
mod lease;
mod mount_point;
mod permit;
mod signals;
mod stats;
mod unmount;

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};

use signal_hook::iterator::Signals;

use attach::attach;
pub use attach::{attach_shared, detach};
pub use background::fork_daemon;
pub use control::Client;
use control::Control;
pub use defaults::{fakeroot_advice, must_check_close, suits_writeback};
pub use group::Group;
pub use inherited::Inherited;
use lease::Lease;
pub use mount_point::{OwnDir, check_mount_point, shown};
pub use permit::{Claim, Permit, claim_directory, record_directory};
pub use unmount::{UnmountMode, remount, unmount};

use crate::driver::{Driver, Flusher};
use crate::error::{Error, Result};
pub use crate::fuse::{Audience, MountFlags, Settings};
use crate::fuse::{Dispatcher, Rights, Server};
use crate::host::mount_table::{self, Mounted};
use crate::host::{dirty_pages, kernel, memory};

/// A daemon's default log filter. fuser would warn of every request that we do not implement.
pub const LOG_FILTER: &str = "warn,fuser=error";

pub struct Daemon {
    lease: Option<Arc<Lease>>,
    signals: Signals,
    volumes: Vec<Served>,
    events: (mpsc::Sender<Event>, mpsc::Receiver<Event>),
    /// The volumes are mounted in one directory, and are unmounted together.
    is_group: bool,
    /// This is declared after `volumes`, so that their mount points inside it are removed first.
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
    /// The kernel has ended the mount of the volume with this index.
    Ended(usize, Result<()>),
    /// A signal asks us to save and exit. The process that made the mounts will end them.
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

    /// Makes the following mounts a [`Group`]. `own_dir` is removed after the last of them.
    pub fn form_group(&mut self, own_dir: Option<OwnDir>) {
        self.is_group = true;
        self.own_dir = own_dir;
    }

    /// Makes a signal end the daemon instead of the mounts, which another process made.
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
            if let Err(error) = detach(&dir, true) {
                log::error!("cannot unmount {}: {error}; use `fusermount3 -u`", dir.display());
            }
            cannot_start(error)
        })
    }

    /// Serves a volume on a connection that another process has mounted. `mounted` is empty if
    /// that mount cannot be found.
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
        let server = Arc::new(Server::new(driver.clone(), &settings, mounted.clone(), dispatcher));
        let serve = server.connect(connection)?;
        let mut control = None;
        if !mounted.device.is_empty() {
            // The protocol can only lower the default of 128 KiB. Root can raise it to the size of
            // a request, and for other users the default stays.
            let _ = kernel::set_read_ahead(&mounted.device, 1024);
            if driver.is_writable()
                && let Err(error) =
                    dirty_pages::sync_regularly(server.files.writers.clone(), mounted)
            {
                dirty_pages::warn_of_delay(&error);
            }
            control = Control::listen(server.clone(), self.is_group)
                .inspect_err(|error| log::warn!("`platterfs stats` will not work: {error}"))
                .ok();
        }
        let index = self.volumes.len();
        let events = self.events.0.clone();
        std::thread::Builder::new().name("session".into()).spawn(move || {
            let served = serve().map_err(|error| Error::io("cannot read from /dev/fuse", error));
            let _ = events.send(Event::Ended(index, served));
        })?;
        self.volumes.push(Served { server, control, flusher, own_dir: None });
        Ok(&mut self.volumes[index])
    }

    /// Ends the mounts made so far, after a later step has failed.
    pub fn abandon(self) {
        self.volumes.iter().for_each(|volume| signals::unmount(&volume.server));
        if let Err(error) = self.wait() {
            log::error!("{error}");
        }
    }

    /// Returns when every mount is gone and everything is on disk.
    pub fn wait(self) -> Result<()> {
        crate::sandbox::end_opening();
        let Self { signals, volumes, events: (sender, events), mut own_dir, .. } = self;
        let servers = volumes.iter().map(|volume| volume.server.clone()).collect();
        let exit = self.exits_on_signal.then_some(move || _ = sender.send(Event::Exit));
        if let Err(error) = signals::answer(signals, servers, exit) {
            log::error!("signals will be ignored: {error}; use `platterfs unmount`");
        }
        // This only keeps us from making another file system busy.
        let _ = std::env::set_current_dir("/");
        let mut volumes: Vec<_> = volumes.into_iter().map(Some).collect();
        let mut outcome = Ok(());
        while volumes.iter().any(Option::is_some) {
            let Ok(Event::Ended(index, served)) = events.recv() else {
                let save = |it: &Served| outcome_of(&it.server, it.server.driver.settle());
                return volumes.iter().flatten().map(save).fold(outcome, Result::and);
            };
            let Some(Served { server, control, flusher, own_dir: dir }) = volumes[index].take()
            else {
                continue;
            };
            let is_last = volumes.iter().all(Option::is_none);
            let tell_clients = control.map(Control::close);
            drop(flusher);
            let flushed = outcome_of(&server, server.driver.close()).and(served);
            drop((dir, own_dir.take_if(|_| is_last)));
            if let Some(tell) = tell_clients {
                tell(&server, &flushed, is_last);
            }
            outcome = outcome.and(flushed);
        }
        outcome
    }
}

/// Makes a panic end the process, so that every call fails. If only a thread died, its caller
/// would wait forever.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// The result to report for a flush, including data that was lost before it.
fn outcome_of(server: &Server, flushed: Result<()>) -> Result<()> {
    let failure = flushed.err().map(|error| error.to_string()).or_else(|| server.losses.describe());
    let loss = failure.map(|error| format!("not all changes were saved: {error}"));
    let warning = server.driver.cache().device().warning();
    let problems: Vec<String> = loss.into_iter().chain(warning).collect();
    if problems.is_empty() { Ok(()) } else { Err(Error::Invalid(problems.join("; "))) }
}

/// Makes the kernel send the dirty pages of the files that are still open.
fn fetch_pages(server: &Server) -> Result<()> {
    dirty_pages::sync_now(&server.files.writers, &server.kernel.mounted)
}
