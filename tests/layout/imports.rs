//! Reading which of a crate's files use which.
//!
//! A name is followed through re-exports to the file that defines it. A file also uses another if
//! it calls a method that the other has added to a type, since that needs no import.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};
use quote::ToTokens;
use syn::{ImplItem, Item, ItemImpl, Type, UseTree, Visibility};

/// From the crate's root, which is the empty path.
pub type ModulePath = Vec<String>;
/// Each user with a module that it uses.
pub type Imports = BTreeSet<(ModulePath, ModulePath)>;
/// A path as it stands in the source, such as `super::pool::Pool`.
type Written = Vec<String>;

#[derive(Default)]
struct Module {
    /// What each `use` has bound a name to.
    bindings: BTreeMap<String, Written>,
    /// Every path in its code, and every private `use`.
    mentions: Vec<Written>,
    /// The names that stand between a dot and a parenthesis.
    called: BTreeSet<String>,
    /// The methods of its `impl` blocks that are not for a trait, each after the name of its type.
    methods: Vec<(String, String)>,
}

#[derive(Default)]
struct Crate(BTreeMap<ModulePath, Module>);

pub fn read_imports(root: &Path) -> Imports {
    let mut source = Crate::default();
    source.load(Vec::new(), root);
    let mut imports = Imports::new();
    for (path, module) in &source.0 {
        for mention in &module.mentions {
            if let Some(used) = source.resolve(path, mention) {
                imports.insert((path.clone(), used));
            }
        }
        for (type_name, method) in &module.methods {
            for caller in source.callers(path, type_name, method) {
                imports.insert((caller.clone(), path.clone()));
            }
        }
    }
    imports.retain(|(from, to)| from != to);
    imports
}

impl Crate {
    fn load(&mut self, path: ModulePath, file: &Path) {
        let mut module = Module::default();
        let is_folder_root = path.is_empty() || file.ends_with("mod.rs");
        let folder = if is_folder_root { file.with_file_name("") } else { file.with_extension("") };
        for item in syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap().items {
            match item {
                Item::Mod(child) if child.content.is_none() => {
                    let name = child.ident.to_string();
                    let flat = folder.join(format!("{name}.rs"));
                    let file = if flat.exists() { flat } else { folder.join(&name).join("mod.rs") };
                    self.load([&path[..], &[name]].concat(), &file);
                }
                // Unit tests, and lists of constants or re-exports.
                Item::Mod(_) => {}
                Item::Use(import) => module.bind(&import.tree, Vec::new(), &import.vis),
                other => {
                    if let Item::Impl(block) = &other {
                        module.note_methods(block);
                    }
                    module.scan(other.into_token_stream());
                }
            }
        }
        self.0.insert(path, module);
    }

    /// The modules that call a method which `adder` has added to the type of another module. Types
    /// are not inferred, so any call by that name counts in a module that knows the type.
    fn callers(&self, adder: &ModulePath, type_name: &str, method: &str) -> Vec<&ModulePath> {
        let name = [type_name.to_owned()];
        let Some(owner) = self.resolve(adder, &name) else { return Vec::new() };
        let mut callers = Vec::new();
        for (path, module) in &self.0 {
            let knows_type = *path == owner || self.resolve(path, &name).as_ref() == Some(&owner);
            if knows_type && module.calls(type_name, method) {
                callers.push(path);
            }
        }
        callers
    }

    /// The module that defines what `written` names in the module `from`; `None` if that is in
    /// another crate.
    fn resolve(&self, from: &ModulePath, written: &[String]) -> Option<ModulePath> {
        let (first, rest) = written.split_first()?;
        let child = [&from[..], std::slice::from_ref(first)].concat();
        let bound = self.0[from].bindings.get(first).filter(|bound| bound[0] != *first);
        match first.as_str() {
            "crate" => self.resolve_inside(&Vec::new(), rest),
            "super" => self.resolve_inside(&from[..from.len() - 1].to_vec(), rest),
            "self" => self.resolve_inside(from, rest),
            _ if self.0.contains_key(&child) && !rest.is_empty() => {
                self.resolve_inside(&child, rest)
            }
            _ => self.resolve(from, &[bound?, rest].concat()),
        }
    }

    /// As [`Self::resolve`], for the rest of a path that has led into `module`.
    fn resolve_inside(&self, module: &ModulePath, rest: &[String]) -> Option<ModulePath> {
        let Some(name) = rest.first() else {
            // The module itself is imported. What is taken from it counts where that is written.
            return None;
        };
        let child = [&module[..], std::slice::from_ref(name)].concat();
        if let (Some(bound), [_]) = (self.0[module].bindings.get(name), rest) {
            self.resolve(module, bound)
        } else if self.0.contains_key(&child) {
            self.resolve_inside(&child, &rest[1..])
        } else if name == "super" || self.0[module].bindings.contains_key(name) {
            self.resolve(module, rest)
        } else {
            Some(module.clone())
        }
    }
}

impl Module {
    fn bind(&mut self, tree: &UseTree, mut prefix: Written, visibility: &Visibility) {
        let (original, local) = match tree {
            UseTree::Path(path) => {
                prefix.push(path.ident.to_string());
                return self.bind(&path.tree, prefix, visibility);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.bind(tree, prefix.clone(), visibility);
                }
                return;
            }
            UseTree::Glob(_) => {
                assert_eq!(prefix.last().unwrap(), "prelude", "a glob hides what is imported");
                return;
            }
            UseTree::Name(name) => (&name.ident, &name.ident),
            UseTree::Rename(rename) => (&rename.ident, &rename.rename),
        };
        if original != "self" {
            prefix.push(original.to_string());
        }
        let name = if local == "self" { prefix.last().unwrap().clone() } else { local.to_string() };
        if matches!(visibility, Visibility::Inherited) {
            self.mentions.push(prefix.clone());
        }
        self.bindings.insert(name, prefix);
    }

    fn note_methods(&mut self, block: &ItemImpl) {
        let (None, Type::Path(target)) = (&block.trait_, &*block.self_ty) else { return };
        let type_name = target.path.segments.last().unwrap().ident.to_string();
        for item in &block.items {
            if let ImplItem::Fn(method) = item {
                self.methods.push((type_name.clone(), method.sig.ident.to_string()));
            }
        }
    }

    /// It goes by tokens, so that it sees inside macros too.
    fn scan(&mut self, tokens: TokenStream) {
        let mut punctuation = String::new();
        let mut tokens = tokens.into_iter().peekable();
        while let Some(token) = tokens.next() {
            let before_arguments = matches!(tokens.peek(), Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Parenthesis);
            match &token {
                TokenTree::Punct(sign) => {
                    punctuation.push(sign.as_char());
                    if sign.spacing() == Spacing::Joint || punctuation.ends_with([':', '.']) {
                        continue;
                    }
                }
                TokenTree::Ident(name) => match (punctuation.as_str(), self.mentions.last_mut()) {
                    ("::", Some(path)) => path.push(name.to_string()),
                    (".", _) if before_arguments => _ = self.called.insert(name.to_string()),
                    (".", _) => {}
                    _ => self.mentions.push(vec![name.to_string()]),
                },
                TokenTree::Group(group) => self.scan(group.stream()),
                TokenTree::Literal(_) => {}
            }
            punctuation.clear();
        }
    }

    fn calls(&self, type_name: &str, method: &str) -> bool {
        let is_call =
            |path: &Written| path[..] == [type_name, method] || path[..] == ["Self", method];
        self.called.contains(method) || self.mentions.iter().any(is_call)
    }
}
