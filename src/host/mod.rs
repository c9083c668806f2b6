//! The host's own state: locks, /proc, the mount table and temporary files.
//!
//! A confined process reaches most of it through its [`supervisor`].

pub mod accounts;
pub mod channel;
pub mod dirty_pages;
pub mod emulated_ids;
pub mod grants;
pub mod isolated;
pub mod kernel;
pub mod kernel_users;
pub mod lock;
pub mod lock_holder;
pub mod memory;
pub mod mount_table;
pub mod new_file;
pub mod permissions;
pub mod process;
pub mod scratch;
pub mod supervisor;

use supervisor::Service;

/// The requests of this folder, which every supervisor answers.
pub fn services() -> Vec<Service> {
    let others = [
        Service::of::<accounts::LookUp>(),
        Service::of::<isolated::FetchPages>(),
        Service::of::<kernel::OpenFile>(),
        Service::of::<kernel::SetReadAhead>(),
        Service::of::<kernel_users::FindUser>(),
        Service::of::<lock_holder::FindLocker>(),
        Service::of::<process::FindInnerMounts>(),
        Service::of::<scratch::MakeFile>(),
    ];
    [&others[..], &dirty_pages::services(), &grants::services(), &new_file::services()].concat()
}
