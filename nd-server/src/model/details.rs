//! Room in a unit for what only one backend needs to know about it.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

trait Detail: Any + Debug + Send + Sync {}

impl<T: Any + Debug + Send + Sync> Detail for T {}

/// At most one value of each type. A backend puts its own type here, and no other part of the server looks at it.
#[derive(Clone, Debug, Default)]
pub struct Details(Vec<Arc<dyn Detail>>);

impl Details {
    /// The value of type `T`, if there is one.
    pub fn get<T: Any>(&self) -> Option<&T> {
        self.0.iter().find_map(|detail| (&**detail as &dyn Any).downcast_ref())
    }

    /// Adds `value`, in place of any other of its type.
    pub fn insert<T: Any + Debug + Send + Sync>(&mut self, value: T) {
        self.0.retain(|detail| !(&**detail as &dyn Any).is::<T>());
        self.0.push(Arc::new(value));
    }
}
