//! A daemon's signal handling.

use std::io;
use std::sync::Arc;

use signal_hook::consts::{SIGHUP, SIGINT, SIGIO, SIGTERM};
use signal_hook::iterator::Signals;

use super::attach::detach;
use crate::fuse::Server;
use crate::host::process::Process;

/// Starts to queue signals for [`answer`].
pub fn catch() -> io::Result<Signals> {
    // Past a limit on file size, a write to the image should fail and not kill us.
    signal_hook::flag::register(libc::SIGXFSZ, Arc::default())?;
    // Under nohup(1), the mount must outlive the terminal.
    let hangup = (!Process::current().ignores(SIGHUP)).then_some(SIGHUP);
    Signals::new([SIGINT, SIGTERM, SIGIO].into_iter().chain(hangup))
}

/// Starts the thread that handles signals. A signal to terminate calls `exit` if that is given,
/// and unmounts otherwise.
pub fn answer(
    mut signals: Signals,
    servers: Vec<Arc<Server>>,
    exit: Option<impl Fn() + Send + 'static>,
) -> io::Result<()> {
    let work = move || {
        for signal in &mut signals {
            // A mount that has ended is skipped: its last flush is coming, and frees unlinked files.
            let live =
                servers.iter().map(Arc::as_ref).filter(|it| !it.kernel.dispatcher.has_ended());
            match (signal, &exit) {
                (SIGIO, _) => live.for_each(yield_lease),
                (_, None) => live.for_each(unmount),
                (_, Some(exit)) => {
                    live.for_each(fetch_pages);
                    exit();
                }
            }
        }
    };
    std::thread::Builder::new().name("signals".into()).spawn(work).map(drop)
}

fn yield_lease(server: &Server) {
    if let Err(error) = server.driver.hand_over() {
        log::error!("cannot flush for the program that is opening the image: {error}");
    }
}

fn fetch_pages(server: &Server) {
    if let Err(error) = super::fetch_pages(server) {
        log::error!("not all changes were saved: {error}");
    }
}

/// Unmounts lazily: a mount that is in use is detached at once, and ends with its last user.
pub fn unmount(server: &Server) {
    fetch_pages(server);
    let mounted = &server.kernel.mounted;
    let moved = mounted.within_reach().into_iter().find(|mount| mount.id == mounted.id);
    let dir = &moved.as_ref().unwrap_or(mounted).dir;
    if moved.is_some()
        && let Err(error) = detach(dir, true)
    {
        log::error!("cannot unmount {}: {error}", dir.display());
    }
    if !server.kernel.dispatcher.has_ended() {
        log::warn!("{} is still in use; flushing, and waiting for its users", dir.display());
        yield_lease(server);
    }
}
