//! The host's own state: locks, /proc, the mount table and temporary files.

pub mod dirty_pages;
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
