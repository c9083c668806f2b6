//! The calls of [`Relocatable`], for the formats that have them.

use super::Driver;
use crate::allocator::{Cluster, Run};
use crate::error::{Error, Result};
use crate::fs::{DataArea, NodeId, Piece, Relocatable};

impl Driver {
    fn no_map(&self) -> Error {
        let format = self.capabilities.names.format;
        Error::Unsupported(format!("the clusters of {format} volumes cannot be mapped or moved"))
    }

    fn view_map<T>(&self, look: impl FnOnce(&dyn Relocatable) -> Result<T>) -> Result<T> {
        self.view(|fs| look(fs.relocatable().ok_or_else(|| self.no_map())?))
    }

    pub fn layout(&self, node: NodeId) -> Result<Vec<Piece>> {
        self.view_map(|fs| fs.layout(node))
    }

    pub fn is_pinned(&self, node: NodeId) -> Result<bool> {
        self.view_map(|fs| fs.is_pinned(node))
    }

    pub fn data_area(&self) -> Result<DataArea> {
        self.view_map(|fs| fs.data_area())
    }

    /// The allocator's list of free clusters, once everything that was freed has returned to it.
    pub fn free_runs(&self) -> Result<Vec<Run>> {
        self.sync()?;
        let mut inner = self.inner.write();
        let fs = inner.fs.writable().and_then(|fs| fs.relocatable_mut());
        fs.ok_or_else(|| self.no_map())?.free_runs()
    }

    pub fn relocate(&self, node: NodeId, moves: &[(Run, Cluster)]) -> Result<()> {
        self.change(|fs| fs.relocatable_mut().ok_or_else(|| self.no_map())?.relocate(node, moves))
    }
}
