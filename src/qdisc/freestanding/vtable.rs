// SPDX-License-Identifier: GPL-2.0

//! `#[vtable]` for a kernel without Rust. The compiler loads this crate; no module contains it.

use proc_macro::{Delimiter, Group, TokenStream, TokenTree};

/// Gives each method `name` a constant `HAS_NAME`: false in the trait, and true in an `impl` that
/// has the method.
#[proc_macro_attribute]
pub fn vtable(_: TokenStream, item: TokenStream) -> TokenStream {
    let mut head: Vec<_> = item.into_iter().collect();
    let Some(TokenTree::Group(body)) = head.pop() else {
        panic!("#[vtable] belongs on a trait or an impl");
    };
    let is_impl = head.iter().any(|token| token.to_string() == "impl");
    let words: Vec<_> = body.stream().into_iter().map(|t| t.to_string()).collect();
    let mut items = body.stream();
    for method in words.windows(2).filter(|pair| pair[0] == "fn") {
        let constant = format!("const HAS_{}: bool = {is_impl};", method[1].to_uppercase());
        items.extend(constant.parse::<TokenStream>());
    }
    head.push(Group::new(Delimiter::Brace, items).into());
    head.into_iter().collect()
}
