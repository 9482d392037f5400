//! An author's way from an empty folder to stored state, in each language.

mod build;
mod examples;
mod guide;
mod jobs;
mod new;
mod terminal;
