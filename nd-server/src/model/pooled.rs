//! What the core knows of units that live on several servers: who may open which side of one.

use crate::model::layout::Place;
use crate::model::message::OpenRequest;
use nd_base::Refusal;
use std::{fmt::Debug, sync::Arc};
use store::Store;

/// The opens of one last for as long as the layout has that same one.
pub trait Pooled: Debug + Send + Sync {
    /// For an opener that knows of pools. It must not block.
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal>;

    /// Whether its own client may have it yet. It must not block.
    fn is_ready(&self) -> bool {
        true
    }

    /// Whether a client that knows of no other server may write it.
    fn is_writable_alone(&self) -> bool {
        false
    }

    /// Whether the pool's own record names this lineage as its last writer. It must not block.
    fn was_last_written_by(&self, _lineage: u64) -> bool {
        false
    }

    /// Whether its client is another server, and not a machine that boots from it.
    fn is_for_servers(&self) -> bool {
        false
    }
}

/// Something to open that is not the opener's own unit in the table.
pub struct Annex {
    /// Whose writer the opener counts as.
    pub client: Arc<str>,
    pub place: Place,
    pub pooled: Arc<dyn Pooled>,
}

pub trait Annexes: Debug + Send + Sync {
    /// What the request's role means, if its peer may have that. It must not block.
    fn find(self: Arc<Self>, request: &OpenRequest) -> Result<Annex, Refusal>;
}
