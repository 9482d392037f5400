//! The entry macro of `cubbyhole-sdk`. Use it through that crate.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::{Error, FnArg, ImplItem, ImplItemFn, ItemImpl, ext::IdentExt, spanned::Spanned};

/// Exports every function of an `impl` block under its own name.
///
/// A function takes no argument or one, which is read from the call's JSON input. It returns a
/// value that is written as JSON, or a `Result` of one whose error is the caller's message.
/// `Bytes` in either place passes through unread. Helpers belong outside the block, and a
/// component has one such block.
#[proc_macro_attribute]
pub fn extension(
    arguments: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    let item = TokenStream::from(item);
    let exports = exports(arguments.into(), item.clone()).unwrap_or_else(Error::into_compile_error);
    quote!(#item #exports).into()
}

fn exports(arguments: TokenStream, item: TokenStream) -> syn::Result<TokenStream> {
    if !arguments.is_empty() {
        return Err(Error::new_spanned(arguments, "`extension` takes no arguments"));
    }
    let block: ItemImpl = syn::parse2(item)
        .map_err(|error| Error::new(error.span(), "`extension` goes on an `impl` block"))?;
    if block.trait_.is_some() || !block.generics.params.is_empty() {
        let message = "`extension` goes on a plain `impl` block, with no trait and no generics";
        return Err(Error::new_spanned(&block.self_ty, message));
    }
    let functions = block.items.iter().filter_map(|item| match item {
        ImplItem::Fn(function) => Some(function),
        _ => None,
    });
    let entries = functions.map(entry).collect::<syn::Result<Vec<_>>>()?;
    if entries.is_empty() {
        return Err(Error::new_spanned(&block.self_ty, "an extension needs a function"));
    }
    let extension = &block.self_ty;
    Ok(quote! {
        impl ::cubbyhole_sdk::Extension for #extension {
            const FUNCTIONS: &'static [::cubbyhole_sdk::__private::Function] = &[#(#entries),*];
        }

        // A native build exports nothing, and would take the whole extension for dead code.
        #[allow(dead_code)]
        const _: usize = <#extension as ::cubbyhole_sdk::Extension>::FUNCTIONS.len();

        #[cfg(target_family = "wasm")]
        const _: () = {
            type __Handler = ::cubbyhole_sdk::__private::Handler<#extension>;
            ::cubbyhole_sdk::__private::bindings::export!(
                __Handler with_types_in ::cubbyhole_sdk::__private::bindings
            );
        };
    })
}

/// One row of the table of functions: a name, and a closure from bytes to bytes.
fn entry(function: &ImplItemFn) -> syn::Result<TokenStream> {
    let signature = &function.sig;
    let refuse = |rule: &str| {
        let message = format!("an extension's function {rule}; keep helpers outside this block");
        Err(Error::new_spanned(signature, message))
    };
    if signature.receiver().is_some() {
        return refuse("takes no `self`, since its state is in storage");
    }
    if signature.asyncness.is_some() || !signature.generics.params.is_empty() {
        return refuse("is neither `async` nor generic");
    }
    let ident = &signature.ident;
    let name = ident.unraw().to_string();
    let input = match signature.inputs.iter().collect::<Vec<_>>()[..] {
        [] => None,
        [FnArg::Typed(input)] if matches!(*input.ty, syn::Type::Reference(_)) => {
            return refuse("owns its input, such as a `String` and not a `&str`");
        }
        [input] => Some(quote_spanned! {input.span()=>
            ::cubbyhole_sdk::__private::input(#name, _input)?
        }),
        _ => return refuse("takes one argument at most, so gather its input in a struct"),
    };
    let reply = quote_spanned! {signature.output.span()=>
        ::cubbyhole_sdk::__private::Reply(output).into_bytes()
    };
    let conditions = function.attrs.iter().filter(|attribute| attribute.path().is_ident("cfg"));
    Ok(quote! {
        #(#conditions)*
        (#name, |_input| {
            #[allow(unused_imports)]
            use ::cubbyhole_sdk::__private::Infallible as _;
            #[allow(clippy::let_unit_value)]
            let output = Self::#ident(#input);
            #reply
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_cannot_be_exported_is_refused_with_the_reason() {
        let refused = [
            (quote! { fn alone() {} }, "on an `impl` block"),
            (quote! { impl Clone for A { fn f() {} } }, "no trait"),
            (quote! { impl<T> A<T> { fn f() {} } }, "no generics"),
            (quote! { impl A {} }, "needs a function"),
            (quote! { impl A { fn f(&self) {} } }, "no `self`"),
            (quote! { impl A { async fn f() {} } }, "`async`"),
            (quote! { impl A { fn f<T>(input: T) {} } }, "generic"),
            (quote! { impl A { fn f(input: &str) {} } }, "owns its input"),
            (quote! { impl A { fn f(a: u8, b: u8) {} } }, "one argument at most"),
        ];
        for (item, reason) in refused {
            let message = exports(quote!(), item).unwrap_err().to_string();
            assert!(message.contains(reason), "{message}");
        }
        let message = exports(quote!(warm), quote! { impl A { fn f() {} } }).unwrap_err();
        assert_eq!(message.to_string(), "`extension` takes no arguments");
    }
}
