//! Layers: containers and partition tables. Each turns a device into one or more devices.

pub mod container;
pub mod partition;
