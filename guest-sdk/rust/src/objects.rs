//! Typed JSON objects with indexed fields. Needs the `objects` capability.

use std::{borrow::Cow, fmt, marker::PhantomData};

use crate::{
    Decode, Encode, Error, Guard, Guarded, Page, Pages, Result, Stamp, codec, host,
    page::ITERATOR_LIMIT, retry, wit,
};

/// The objects of one type that the manifest declares, each a `T`.
pub struct Objects<T> {
    object_type: Cow<'static, str>,
    value: PhantomData<fn() -> T>,
}

/// A stored object.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Object<T> {
    /// The ID that the host gave it.
    pub id: String,
    /// Its value.
    pub value: T,
    /// Its version.
    pub stamp: Stamp,
}

impl<T: Decode> Object<T> {
    fn decode(wit::StoredObject { id, value, stamp }: wit::StoredObject) -> Result<Self> {
        Ok(Self { value: codec::load("object", &id, value)?, id, stamp })
    }
}

impl<T> Objects<T> {
    /// Names an object type. This asks the host nothing, so it can be a `const`.
    pub const fn new(object_type: &'static str) -> Self {
        Self { object_type: Cow::Borrowed(object_type), value: PhantomData }
    }

    /// As [`new`](Self::new), for a name that is known only at run time.
    pub fn named(object_type: impl Into<String>) -> Self {
        Self { object_type: Cow::Owned(object_type.into()), value: PhantomData }
    }

    /// Deletes an object. True if it was there.
    pub fn delete(&self, id: impl AsRef<str>) -> Result<bool> {
        Ok(host::objects::delete(&self.object_type, id.as_ref(), None)?.guarded()?)
    }

    /// Deletes an object if the guard holds.
    pub fn delete_if(&self, id: impl AsRef<str>, guard: Guard) -> Result<Guarded<bool>> {
        Ok(host::objects::delete(&self.object_type, id.as_ref(), Some(&guard))?.guarded())
    }
}

impl<T: Encode> Objects<T> {
    /// Stores a new object under an ID that the host makes.
    pub fn create(&self, value: T) -> Result<Object<T>> {
        let stored = host::objects::create(&self.object_type, &codec::to_text(&value)?)?;
        Ok(Object { id: stored.id, value, stamp: stored.stamp })
    }

    /// Replaces an object. Where there is none, the outcome is `Missing`.
    pub fn update(&self, id: impl AsRef<str>, value: &T) -> Result<Guarded<Stamp>> {
        self.write(id.as_ref(), value, None)
    }

    /// Replaces an object if the guard holds.
    pub fn update_if(
        &self,
        id: impl AsRef<str>,
        value: &T,
        guard: Guard,
    ) -> Result<Guarded<Stamp>> {
        self.write(id.as_ref(), value, Some(&guard))
    }

    /// Reads an object, changes it and writes it back, starting over if another write came
    /// between. An error from `change` writes nothing. None if there is no such object.
    pub fn modify(
        &self,
        id: impl AsRef<str>,
        mut change: impl FnMut(&mut T) -> Result<()>,
    ) -> Result<Option<Object<T>>>
    where
        T: Decode,
    {
        retry::until_settled(|| {
            let Some(mut object) = self.get(&id)? else { return Ok(Some(None)) };
            change(&mut object.value)?;
            let guard = Guard::unchanged(Some(&object.stamp));
            let written = self.update_if(&id, &object.value, guard)?;
            Ok(written.ok().map(|stamp| Some(Object { stamp, ..object })))
        })
    }

    fn write(&self, id: &str, value: &T, guard: Option<&Guard>) -> Result<Guarded<Stamp>> {
        Ok(host::objects::update(&self.object_type, id, &codec::to_text(value)?, guard)?.guarded())
    }
}

impl<T: Decode> Objects<T> {
    /// Reads an object.
    pub fn get(&self, id: impl AsRef<str>) -> Result<Option<Object<T>>> {
        host::objects::get(&self.object_type, id.as_ref())?.map(Object::decode).transpose()
    }

    /// Starts a query. With no field, it finds every object, in the order of their IDs.
    pub fn query(&self) -> Query<T> {
        let options = wit::QueryOptions {
            field: None,
            equals: None,
            lower: None,
            upper: None,
            reverse: false,
            limit: None,
            cursor: None,
        };
        Query { objects: self.clone(), options, fault: None }
    }
}

impl<T> Clone for Objects<T> {
    fn clone(&self) -> Self {
        Self { object_type: self.object_type.clone(), value: PhantomData }
    }
}

impl<T> fmt::Debug for Objects<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Objects").field(&self.object_type).finish()
    }
}

/// Which objects to read. Values sort as null, false, true, numbers, then strings.
#[derive(Debug, Clone)]
#[must_use = "nothing is read until `page` or `objects` is called"]
pub struct Query<T> {
    objects: Objects<T>,
    options: wit::QueryOptions,
    /// A condition that could not be written as JSON, reported when the query runs.
    fault: Option<Error>,
}

impl<T: Decode> Query<T> {
    /// The indexed field that gives the order, and that the conditions are about.
    pub fn field(mut self, field: impl Into<String>) -> Self {
        self.options.field = Some(field.into());
        self
    }

    /// Objects whose field equals this scalar.
    pub fn equals(mut self, value: impl Encode) -> Self {
        self.options.equals = self.scalar(value);
        self
    }

    /// Objects whose field is this or more.
    pub fn at_least(mut self, value: impl Encode) -> Self {
        self.options.lower = self.bound(value, true);
        self
    }

    /// Objects whose field is more than this.
    pub fn above(mut self, value: impl Encode) -> Self {
        self.options.lower = self.bound(value, false);
        self
    }

    /// Objects whose field is this or less.
    pub fn at_most(mut self, value: impl Encode) -> Self {
        self.options.upper = self.bound(value, true);
        self
    }

    /// Objects whose field is less than this.
    pub fn below(mut self, value: impl Encode) -> Self {
        self.options.upper = self.bound(value, false);
        self
    }

    /// Highest first.
    pub fn reverse(mut self) -> Self {
        self.options.reverse = true;
        self
    }

    /// Goes on from a page of the same query.
    pub fn cursor(mut self, cursor: impl Into<Option<String>>) -> Self {
        self.options.cursor = cursor.into();
        self
    }

    /// Reads one page of 1 to 1,000 objects; `None` asks for 25.
    pub fn page(mut self, limit: impl Into<Option<u32>>) -> Result<Page<Object<T>>> {
        self.options.limit = limit.into();
        self.fetch()?.all_decoded()
    }

    /// Iterates over every match, a page at a time.
    pub fn objects(mut self) -> Pages<Object<T>>
    where
        T: 'static,
    {
        self.options.limit = Some(ITERATOR_LIMIT);
        Pages::new(self.options.cursor.take(), move |cursor| {
            self.options.cursor = cursor;
            self.fetch()
        })
    }

    fn fetch(&self) -> Result<Page<Result<Object<T>>>> {
        self.fault.clone().map_or(Ok(()), Err)?;
        let page = host::objects::query(&self.objects.object_type, Some(&self.options))?;
        let items = page.objects.into_iter().map(Object::decode).collect();
        Ok(Page { items, cursor: page.cursor })
    }

    fn scalar(&mut self, value: impl Encode) -> Option<String> {
        codec::to_text(&value).map_err(|fault| self.fault = Some(fault)).ok()
    }

    fn bound(&mut self, value: impl Encode, inclusive: bool) -> Option<wit::Bound> {
        self.scalar(value).map(|value| wit::Bound { value, inclusive })
    }
}
