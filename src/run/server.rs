//! The process that serves the mounts. It stays outside the namespaces, and saves the image.

use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::unistd::Pid;

use super::channel::{Channel, Request};
use super::ids::{self, IdCounts};
use super::placeholders::Placeholders;
use super::{Notify, cannot_start};
use crate::daemon::{Daemon, MountFlags, Settings};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::accounts::{Account, Record, records};
use crate::files::system::{Mount, System};
use crate::files::{Node, selinux};
use crate::fs::Kind;
use crate::host::mount_table::Mounted;
use crate::text::printable_path;

/// The mount points for what the host provides.
const HOST_MOUNT_POINTS: [(&str, Kind); 3] =
    [("/dev", Kind::Directory), ("/proc", Kind::Directory), ("/etc/resolv.conf", Kind::File)];

pub struct Server {
    channel: Channel,
    /// `None` without a user namespace, where every id exists.
    ids: Option<IdCounts>,
    notify: Notify,
}

impl Server {
    /// Maps the supervisor's ids. `None` if the supervisor has failed, and printed why.
    pub(super) fn connect(
        channel: Channel,
        supervisor: Pid,
        notify: Notify,
    ) -> Result<Option<Self>> {
        let Some((has_user_namespace, _)) = channel.receive::<bool>() else { return Ok(None) };
        let ids = has_user_namespace.then(|| ids::map_ids(supervisor)).transpose()?;
        Ok(Some(Self { channel, ids, notify }))
    }

    /// Serves the system's volumes until the command has ended, and saves them.
    pub fn serve(
        self,
        system: &System,
        mut daemon: Daemon,
        settings: impl Fn(&Driver) -> Result<Settings>,
    ) -> Result<()> {
        let root = &system.mounts[0].driver;
        self.announce_limits(root, settings(root)?.flags.contains(MountFlags::RDONLY))?;
        // A signal to the caller's process group must not interrupt the saving.
        rustix::process::setsid().map_err(|errno| cannot_start(errno.into()))?;
        let mut placeholders = Placeholders::default();
        let mounted = system.mounts.iter().try_for_each(|mount| {
            let driver = &mount.driver;
            let mut settings = settings(driver)?;
            settings.known_ids = self.ids.map(|ids| (ids.users, ids.groups));
            if mount.is_read_only {
                settings.flags |= MountFlags::RDONLY;
            }
            let Some(connection) = self.request_mount(&mount.dir, &settings)? else {
                return Ok(());
            };
            // The supervisor reports a missing mount point in a volume that must not change.
            if !mount.is_read_only {
                self.make_mount_points(system, mount, &mut placeholders);
            }
            daemon.adopt(driver.clone(), settings, connection, Mounted::default())
        });
        let start = || self.channel.send(&Request::Start, None).map_err(cannot_start);
        let started = mounted.and_then(|()| start());
        drop(self.channel);
        let saved = daemon.wait();
        started.and(saved).and(placeholders.remove())
    }

    /// Says which owners and labels the command cannot keep.
    fn announce_limits(&self, root: &Driver, is_read_only: bool) -> Result<()> {
        if self.ids.is_some_and(|ids| ids.users == 1 || ids.groups == 1) {
            (self.notify)(
                &"you have no subordinate ids, so all files show as root's: a file that the \
                  command replaces or copies becomes root's, even if it is setuid, and no other \
                  owner can be set; install uidmap, and get a range in /etc/subuid and /etc/subgid",
            );
        } else if let Some(ids) = self.ids {
            for (account, count) in [(Account::User, ids.users), (Account::Group, ids.groups)] {
                // An unreadable list must not stop the command, which may be meant to replace it.
                let list = account.read_list(root).inspect_err(|error| (self.notify)(error));
                let list = list.ok().flatten().unwrap_or_default();
                if let Some(Record { id, .. }) = records(&list).find(|record| record.id >= count) {
                    (self.notify)(&format_args!(
                        "the image's /etc/{} has the id {id}, but your subordinate ids reach only \
                         {}: such files show as root's, and become root's if the command replaces \
                         or copies them; widen your range in /etc/subuid and /etc/subgid",
                        account.file(),
                        count - 1
                    ));
                }
            }
        }
        if !is_read_only && selinux::label_of(&Node::root(root)?)?.is_some() {
            (self.notify)(&format_args!(
                "files that the command creates or replaces get no SELinux label; {}",
                selinux::RELABEL_ADVICE
            ));
        }
        Ok(())
    }

    /// Returns the FUSE connection, or `None` if the mount point is missing.
    fn request_mount(&self, dir: &Path, settings: &Settings) -> Result<Option<OwnedFd>> {
        let [source, dir] = [&settings.source, dir].map(|it| it.as_os_str().as_bytes().to_vec());
        let request = Request::Mount { source, dir, flags: settings.flags.bits() };
        self.channel.send(&request, None).map_err(cannot_start)?;
        let reply = self.channel.receive::<()>();
        Ok(reply.ok_or(Error::Invalid("the command was not started".into()))?.1)
    }

    fn make_mount_points(&self, system: &System, mount: &Mount, made: &mut Placeholders) {
        let for_volumes = system.mounts.iter().map(|it| (&*it.dir, Kind::Directory));
        let for_host = HOST_MOUNT_POINTS.map(|(path, kind)| (Path::new(path), kind));
        for (point, kind) in for_volumes.chain(for_host) {
            if let Some((holder, path)) = system.holder_of(point)
                && std::ptr::eq(holder, mount)
                && let Err(error) = made.make(&mount.driver, &path, kind)
            {
                let point = printable_path(point);
                (self.notify)(&format_args!("cannot create the mount point {point}: {error}"));
            }
        }
    }
}
