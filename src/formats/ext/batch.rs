//! State that lasts for one batch of the cache.

use crate::cache::{Cache, Epoch};

/// A value that is reset whenever the cache seals a batch.
#[derive(Default)]
pub struct PerBatch<T> {
    epoch: Epoch,
    value: T,
}

impl<T: Default> PerBatch<T> {
    pub fn current(&mut self, cache: &Cache) -> &mut T {
        let epoch = cache.epoch();
        if self.epoch != epoch {
            *self = Self { epoch, value: T::default() };
        }
        &mut self.value
    }

    /// The value as it was last used, perhaps in an earlier batch.
    pub fn last(&self) -> &T {
        &self.value
    }
}
