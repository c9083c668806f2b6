//! What a daemon does when it gets a signal.

use std::io;
use std::sync::Arc;

use signal_hook::consts::{SIGHUP, SIGINT, SIGIO, SIGTERM};
use signal_hook::iterator::Signals;

use super::attach::detach;
use crate::fuse::Server;
use crate::host::dirty_pages;

/// From now on, signals wait for [`answer`].
pub fn catch() -> io::Result<Signals> {
    // Past a limit on file size, a write to the image should fail and not kill us.
    signal_hook::flag::register(libc::SIGXFSZ, Arc::default())?;
    Signals::new([SIGINT, SIGTERM, SIGHUP, SIGIO])
}

/// Starts the thread that answers. A request to end calls `exit`, or else unmounts.
pub fn answer(
    mut signals: Signals,
    servers: Vec<Arc<Server>>,
    exit: Option<impl Fn() + Send + 'static>,
) -> io::Result<()> {
    let work = move || {
        for signal in &mut signals {
            // One that has ended is on its way to the last flush, which frees unlinked files too.
            let live = servers.iter().map(Arc::as_ref).filter(|it| !it.dispatcher.has_ended());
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
        log::error!("{error}");
    }
}

fn fetch_pages(server: &Server) {
    if let Err(error) = dirty_pages::now(&server.writers, &server.mounted) {
        log::error!("not all changes were saved: {error}");
    }
}

/// A mount that is in use leaves its folder at once, and ends when its last user is done.
pub fn unmount(server: &Server) {
    fetch_pages(server);
    let mounted = &server.mounted;
    let moved = mounted.within_reach().into_iter().find(|mount| mount.id == mounted.id);
    let dir = &moved.as_ref().unwrap_or(mounted).dir;
    if moved.is_some()
        && let Err(error) = detach(dir, true)
    {
        log::error!("cannot unmount {}: {error}", dir.display());
    }
    if !server.dispatcher.has_ended() {
        log::warn!("{} is still in use; flushing, and waiting for its users", dir.display());
        yield_lease(server);
    }
}
