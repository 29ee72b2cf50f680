// SPDX-License-Identifier: GPL-2.0
// The page's back end. The `confucius` command has the facts and checks the settings.
'use strict';

import { popen } from 'fs';

function quote(word) {
	return "'" + replace(word, "'", "'\\''") + "'";
}

function run(words) {
	const pipe = popen(`confucius ${join(' ', map(words, quote))} 2>&1`);
	const text = pipe?.read('all') ?? '';

	return { text: trim(text), status: pipe?.close() };
}

// The status also ends with 1 when it has found a problem, so only what it prints tells.
function facts(...words) {
	const text = run(words).text;

	try {
		return json(text);
	} catch {
		return { error: text || 'confucius does not answer' };
	}
}

function change(request) {
	const words = [ 'set' ];

	for (let key, value in request.args.settings)
		push(words, `${key}=${value}`);

	const result = run(words);

	return result.status === 0 ? {} : { error: result.text || 'confucius does not answer' };
}

return {
	'luci.confucius': {
		status: { call: () => facts('status', '--json') },
		history: { call: () => facts('history') },
		set: { args: { settings: {} }, call: change }
	}
};
