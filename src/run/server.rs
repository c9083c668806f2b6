//! The process that serves the mounts. It stays outside the namespaces, and saves the image.

use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::unistd::Pid;

use super::channel::{Channel, DeviceFile, OwnerRequest, Request};
use super::ids::{self, IdCounts};
use super::placeholders::Placeholders;
use super::provided::{self, Data};
use super::{Bind, Notify, boot, cannot_start};
use crate::daemon::{Daemon, MountFlags, Settings};
use crate::driver::{Driver, Member};
use crate::error::{Errno, Error, Result};
use crate::files::accounts::{Account, Record, records};
use crate::files::system::{Mount, System};
use crate::files::{Follow, Node, selinux, try_resolve};
use crate::fs::{Kind, Name, NodeId, SetAttr, Stores};
use crate::host::mount_table::Mounted;
use crate::text::printable_path;

const RESOLVER: &str = "/etc/resolv.conf";

pub struct Server {
    channel: Channel,
    /// `None` without a user namespace, where every id exists.
    ids: Option<IdCounts>,
    notify: Notify,
    /// The paths that must exist, other than the mount points of the fstab.
    mount_points: Vec<(PathBuf, Kind)>,
    /// The paths and texts of files that hide the image's own, until the command replaces them.
    covers: Vec<(PathBuf, Vec<u8>)>,
    placeholders: Placeholders,
    /// The mounts whose files keep the owner that they are given.
    with_owners: Vec<(Vec<u8>, Arc<Driver>)>,
}

fn bytes(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().to_vec()
}

impl Server {
    /// Maps the supervisor's ids. `None` if the supervisor has failed, and printed why.
    pub(super) fn connect(
        channel: Channel,
        supervisor: Pid,
        binds: &[Bind],
        notify: Notify,
    ) -> Result<Option<Self>> {
        let Some((has_user_namespace, _)) = channel.receive::<bool>() else { return Ok(None) };
        let ids = has_user_namespace.then(|| ids::map_ids(supervisor)).transpose()?;
        let mut mount_points =
            vec![("/dev".into(), Kind::Directory), ("/proc".into(), Kind::Directory)];
        for bind in binds {
            let kind = if bind.is_dir()? { Kind::Directory } else { Kind::File };
            mount_points.push((bind.inside.clone(), kind));
        }
        // A host without the file has no settings to pass on.
        let resolver = std::fs::read(RESOLVER).ok().map(|text| (RESOLVER.into(), text));
        Ok(Some(Self {
            channel,
            ids,
            notify,
            mount_points,
            covers: resolver.into_iter().collect(),
            placeholders: Placeholders::default(),
            with_owners: Vec::new(),
        }))
    }

    /// Serves the system's volumes until the command has ended, and saves them. With
    /// `takes_changes`, a volume that cannot be written gets an overlay in memory.
    pub fn serve(
        mut self,
        system: &System,
        mut daemon: Daemon,
        takes_changes: bool,
        settings: impl Fn(&Driver) -> Result<Settings>,
    ) -> Result<()> {
        let root = &system.mounts[0].driver;
        self.announce_limits(root, settings(root)?.flags.contains(MountFlags::RDONLY))?;
        // A signal to the caller's process group must not interrupt the saving.
        rustix::process::setsid().map_err(|errno| cannot_start(errno.into()))?;
        let started = self.start(system, &mut daemon, takes_changes, &settings);
        let Self { channel, with_owners, placeholders, .. } = self;
        let drivers: Vec<_> = with_owners.into_iter().map(|(_, driver)| driver).collect();
        // After a failure, dropping the channel makes the supervisor unmount.
        let started = started.and_then(|()| {
            let thread = std::thread::Builder::new().name("owners".into());
            thread.spawn(move || serve_owners(&channel, &drivers)).map(drop).map_err(cannot_start)
        });
        let saved = daemon.wait();
        started.and(saved).and(placeholders.remove())
    }

    fn start(
        &mut self,
        system: &System,
        daemon: &mut Daemon,
        takes_changes: bool,
        settings: &impl Fn(&Driver) -> Result<Settings>,
    ) -> Result<()> {
        let boot_files = boot::settings_files(system)?.into_iter();
        self.covers.extend(boot_files.map(|(path, text)| (path.into(), text)));
        let dirs = self.covers.iter().filter_map(|(path, _)| path.parent());
        let dirs = dirs.chain(system.mounts.iter().map(|mount| &*mount.dir));
        self.mount_points.extend(dirs.map(|dir| (dir.into(), Kind::Directory)));
        let known_ids = self.ids.map(|ids| (ids.users, ids.groups));
        let settings = |driver: &Driver| Ok(Settings { known_ids, ..settings(driver)? });
        let mut devices = Vec::new();
        for (index, mount) in system.mounts.iter().enumerate() {
            let device = boot::device_file(system, index)?;
            self.mount(system, mount, &device, daemon, takes_changes, &settings)?;
            devices.push(device);
        }
        let volumes = system.mounts.iter().map(|mount| Data::Volume(mount.region.device.clone()));
        let volumes = provided::driver(volumes)?;
        let connection = self.ask(&Request::MountDevices)?.ok_or(Errno::NOENT)?;
        daemon.adopt(volumes.clone(), settings(&volumes)?, connection, Mounted::default())?;
        let dirs = self.with_owners.iter().map(|(dir, _)| dir.clone()).collect();
        let emulated_dirs = self.ids.is_some_and(IdCounts::has_only_root).then_some(dirs);
        self.channel.send(&Request::Start { devices, emulated_dirs }, None).map_err(cannot_start)
    }

    fn mount(
        &mut self,
        system: &System,
        mount: &Mount,
        device: &DeviceFile,
        daemon: &mut Daemon,
        takes_changes: bool,
        settings: &impl Fn(&Driver) -> Result<Settings>,
    ) -> Result<()> {
        let mut settings = settings(&mount.driver)?;
        if mount.is_read_only {
            settings.flags |= MountFlags::RDONLY;
        }
        let source = format!("/dev/{}", device.name);
        let dir = bytes(&mount.dir);
        let flags = settings.flags.bits();
        let request = Request::Mount { source: source.clone(), dir: dir.clone(), flags };
        let Some(connection) = self.ask(&request)? else { return Ok(()) };
        // The supervisor reports a missing mount point in a volume that must not change.
        let missing =
            if mount.is_read_only { Vec::new() } else { self.make_mount_points(system, mount) };
        let driver = self.with_covers(system, mount)?;
        daemon.adopt(driver.clone(), settings, connection, Mounted::default())?;
        let is_writable = takes_changes && !mount.is_read_only;
        if !mount.driver.is_writable() && (is_writable || !missing.is_empty()) {
            self.ask(&Request::Overlay { source, dir, missing, is_writable })?;
        } else if mount.driver.capabilities().has(Stores::OWNERS) {
            self.with_owners.push((dir, driver));
        }
        Ok(())
    }

    /// Says which owners and labels the command cannot keep.
    fn announce_limits(&self, root: &Driver, is_read_only: bool) -> Result<()> {
        if let Some(ids) = self.ids.filter(|ids| !ids.has_only_root()) {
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

    /// Returns the FUSE connection of a mount. There is none if its mount point is missing.
    fn ask(&self, request: &Request) -> Result<Option<OwnedFd>> {
        self.channel.send(request, None).map_err(cannot_start)?;
        let reply = self.channel.receive::<()>();
        Ok(reply.ok_or(Error::Invalid("the command was not started".into()))?.1)
    }

    /// Creates the missing mount points in a volume. If it cannot be written, they are returned,
    /// each with whether it is a directory.
    fn make_mount_points(&mut self, system: &System, mount: &Mount) -> Vec<(Vec<u8>, bool)> {
        let mut missing = Vec::new();
        for (point, kind) in &self.mount_points {
            let Some(path) = path_in(system, mount, point) else { continue };
            if !mount.driver.is_writable() {
                let found = try_resolve(&mount.driver, &bytes(&path), Follow::No);
                missing.extend(
                    matches!(found, Ok(None)).then(|| (bytes(point), *kind == Kind::Directory)),
                );
            } else if let Err(error) = self.placeholders.make(&mount.driver, &path, *kind) {
                let point = printable_path(point);
                (self.notify)(&format_args!("cannot create the mount point {point}: {error}"));
            }
        }
        missing
    }

    /// The mount's driver, with those of the covers that lie in its volume.
    fn with_covers(&self, system: &System, mount: &Mount) -> Result<Arc<Driver>> {
        let in_volume = |(path, text): &(PathBuf, Vec<u8>)| {
            Some((path_in(system, mount, path)?, Data::Text(text.clone())))
        };
        let (paths, texts): (Vec<_>, Vec<_>) = self.covers.iter().filter_map(in_volume).unzip();
        if paths.is_empty() {
            return Ok(mount.driver.clone());
        }
        let member = |driver| Member { driver, why_read_only: "cannot write".into() };
        let provided = provided::driver(texts.into_iter())?;
        let joined = Driver::join(vec![member(mount.driver.clone()), member(provided)])?;
        for (index, path) in paths.iter().enumerate() {
            let Some((dir, name)) = path.parent().zip(path.file_name()) else { continue };
            if let Some(dir) = try_resolve(&joined, &bytes(dir), Follow::Yes)?.filter(Node::is_dir)
            {
                joined.cover(
                    Name { dir: dir.id, name: name.as_bytes() },
                    1,
                    provided::id_of(index),
                )?;
            }
        }
        Ok(Arc::new(joined))
    }
}

/// The path within the volume of `mount`, if that volume has the entry for `path`.
fn path_in(system: &System, mount: &Mount, path: &Path) -> Option<PathBuf> {
    system.holder_of(path).filter(|(holder, _)| std::ptr::eq(*holder, mount)).map(|(_, path)| path)
}

/// Reads and stores the owners that the kernel cannot, until the supervisor exits.
fn serve_owners(channel: &Channel, drivers: &[Arc<Driver>]) {
    while let Some((OwnerRequest { volume, inode, uid, gid }, _)) = channel.receive() {
        let driver = &drivers[volume];
        let node = NodeId::from_inode_number(inode);
        let attr = match uid.or(gid) {
            Some(_) => driver.setattr(node, &SetAttr { uid, gid, ..SetAttr::default() }),
            None => driver.getattr(node),
        };
        let reply = attr.map(|it| (it.uid, it.gid)).map_err(|error| error.errno().raw_os_error());
        if channel.send(&reply, None).is_err() {
            break;
        }
    }
}
