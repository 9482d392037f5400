//! `include_dir!` notices a changed template, but not an added one.

fn main() {
    println!("cargo::rerun-if-changed=templates");
}
