//! The host's own state: locks, /proc, the mount table and temporary files.

pub mod kernel_users;
pub mod lock;
pub mod lock_holder;
pub mod mount_table;
pub mod new_file;
pub mod scratch;
