use wasmtime::{ResourceLimiter, Result};

use crate::Limit;

/// Counts all the memories and tables of an instance against one limit.
///
/// Passing it traps. A refused `memory.grow` would end in the guest's own abort, which cannot
/// name the limit.
pub(crate) struct MemoryBudget {
    limit: usize,
    used: usize,
}

impl MemoryBudget {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, used: 0 }
    }

    pub(crate) fn is_nearly_spent(&self) -> bool {
        self.used > self.limit / 4 * 3
    }

    fn grow(&mut self, bytes: usize) -> Result<bool> {
        if bytes > self.limit - self.used {
            return Err(Limit::Memory(self.limit).into());
        }
        self.used += bytes;
        Ok(true)
    }
}

impl ResourceLimiter for MemoryBudget {
    fn memory_growing(&mut self, from: usize, to: usize, most: Option<usize>) -> Result<bool> {
        if most.is_some_and(|most| to > most) {
            return Ok(false);
        }
        self.grow(to.saturating_sub(from))
    }

    fn table_growing(&mut self, from: usize, to: usize, most: Option<usize>) -> Result<bool> {
        if most.is_some_and(|most| to > most) {
            return Ok(false);
        }
        self.grow(to.saturating_sub(from).saturating_mul(size_of::<usize>()))
    }
}
