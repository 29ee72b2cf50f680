// SPDX-License-Identifier: GPL-2.0
// Stands in for the little of LuCI that the page uses, and for its back end.
'use strict';

window._ = text => text;
window.L = { env: {}, resource: path => 'resources/' + path, hasViewPermission: () => true };

String.prototype.format = function(...values) {
	return this.replace(/%[sd]/g, kind => kind == '%d' ? Math.trunc(values.shift()) : values.shift());
};

// As in LuCI, a bare string is HTML, and one in an array is text.
function content(node, children) {
	if (typeof children == 'string')
		node.innerHTML = children;
	else
		node.replaceChildren(...[ children ?? [] ].flat());

	return node;
}

window.E = (tag, attributes, children) => {
	const node = document.createElement(tag);

	for (const [ name, value ] of Object.entries(attributes ?? {}))
		if (value != null)
			node.setAttribute(name, value);

	return content(node, children);
};

async function confucius(...words) {
	return (await fetch('confucius', { method: 'POST', body: JSON.stringify(words) })).json();
}

const methods = {
	status: async () => JSON.parse((await confucius('status', '--json')).text),
	history: async () => JSON.parse((await confucius('history')).text),
	async set(settings) {
		const { status, text } = await confucius('set', ...Object.entries(settings).map(pair => pair.join('=')));

		return status ? { error: text.trim() } : {};
	}
};

const modules = {
	baseclass: { extend: members => members },
	view: { extend: members => members },
	dom: { content },
	poll: { add(step, seconds) { setTimeout(() => step().finally(() => this.add(step, seconds)), 1000 * seconds); } },
	rpc: { declare: ({ method }) => methods[method] }
};

async function load(name) {
	const source = await (await fetch(L.resource(name.replaceAll('.', '/') + '.js'))).text();
	const needs = [ ...source.matchAll(/^'require (\S+)(?: as (\w+))?';$/gm) ];
	const found = await Promise.all(needs.map(need => modules[need[1]] ??= load(need[1])));

	return new Function(...needs.map(need => need[2] ?? need[1]), source)(...found);
}

load('view.network.confucius').then(async view => content(document.getElementById('view'), view.render(await view.load())));
