// Renders a LuCI view on a stand-in for LuCI and the DOM, which has no way to parse HTML.
// Arguments: the view's file, and JSON that maps each command line to its result.
const [, , file, answers] = process.argv;
const createElement = (tag) => Object.seal({
	tag,
	className: '',
	children: [],
	append(...children) { this.children.push(...children); },
	replaceChildren(...children) { this.children = children; },
});
const exec = async (program, words) => JSON.parse(answers)[[program, ...words].join(' ')];
const load = new Function('document', 'fs', 'view', '_', require('fs').readFileSync(file, 'utf8'));
const page = load({ createElement }, { exec }, { extend: (view) => view }, (text) => text).render();
const texts = (node) => node.tag ? node.children.flatMap(texts) : [String(node)];
setTimeout(() => console.log(JSON.stringify(texts(page))));
