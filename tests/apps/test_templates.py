"""The apps' template engine against Jinja2."""

import itertools
from datetime import UTC, datetime

import pytest

from jlcm.errors import InputError
from jlcm.tokenizing.templates import render
from tests.apps.bridge import Refused
from tests.factories import tokenizer_assets

NOW = datetime(2026, 3, 7, 14, 5, tzinfo=UTC)
CONTENTS = {
    "user": "é 🙂 \0 {{ x }}\r\n\tİt's  ßo",
    "system": '\u3000Be "brief".\u00a0',
    "assistant": "<think>\na</think>\n\n b\n",
}
MESSAGES = [{"role": role, "content": content} for role, content in CONTENTS.items()]
VARIABLES = {"tool": {"a": {"b": [1, 2.5, None, True], "c": {}}, "name": "é\n🙂<"}, "n": 3}
TEMPLATES = [
    """{{- bos_token }}
{%- set state = namespace(turns=0) %}
{% if messages[1]['role'] == 'system' %}
    {% set system = messages[1].content | trim %}
    {% set messages = messages[::2] %}
    <<{{ system | tojson }}>>
{% elif n %}never{% else %}never{% endif %}
{#- A comment, with {{ braces }}. #}
{% if tools is defined and tools is not none %}Tools!{% endif %}
{% for message in messages if message.role != 'tool' %}
    {% set state.turns = state.turns + 1 %}
    {{ loop.index0 }} {{ message.role | upper }}:\r
    {% generation %}{{ message.content.split('</think>')[-1].lstrip('\\n') }}{% endgeneration %}
    {{- bos_token if not loop.last }}
{% endfor %}
{{ state.turns }}{{ add_generation_prompt }}
""",
    """{% macro show(x, depth=n - 2, mark='-') -%}
  {%- if x is mapping %}{% for key, item in x | dictsort(reverse=true) %}{{ mark * depth }}{{ key }}
{{ show(item, depth=depth + 1) }}{% else %}empty{% endfor %}{% else %}{{ x }}{% endif %}
{%- endmacro %}{{ show(tool) | indent(2) }}""",
    """{% set x = 1 %}{% for i in range(9) %}{{ x }}{% set x = i %}{% if i is odd %}{% continue %}
{% elif i > 4 %}{% break %}{% endif %}{{ [loop.first, loop.revindex, loop.length] }}
{{ loop.previtem }}{{ loop.nextitem }}{{ loop.cycle('a', 'b') }}{% endfor %}{{ x }}""",
    "{% set a, b = 1, 'x' %}{% set c | upper %} {{ b }} {% endset %}{{ a ~ c }}"
    "{% filter trim | upper %} ab {% endfilter %}"
    "{% for (k, v) in tool.items() %}{{ k }}{% endfor %}",
]
EXPRESSIONS = r"""
'a' "b" ~ 2 * 3, 1 + 2 * 3 is number, -n ** 2, 7 // -2, -7 % 3, 7 / 2
1e3, 0.1 + 0.2, 1e-7, 1_000
1 < n <= 3, not n == 3, n not in [1, 2], 'a' in tool, '🙂' in tool.name
0 or 'x', 1 and none
'\u00e9\x41\101\'', {'a': {'b': 1}}, [1, 2] + [3], '=' * n, 'a%s%%' % n, '{}{{{}'.format(1, 'x')
missing is undefined, missing | length, missing | default('d')
'' | d('e', true), tool.x is defined
tool.get('x'), tool.get('x', 1), tool.keys() | list, tool['a'].b.1
tool.a.b[-1], tool.a.b[9] | string
tool.name[::-1], tool.name[1:], tool.name[2], tool.a.b[3:0:-2], tool.a.b[-9:2], tool.name | length
2 * 'ab', 2 * [n], tool | tojson(false, 2)
tool | tojson, tool | tojson(indent=2), tool | tojson(ensure_ascii=true, separators=(',', ':'))
tool | string, "it's", '"\'\t\u3000', true | string | lower, none | string, (tool.name | e) ~ ''
messages | map(attribute='role') | map('upper') | join(', '), messages | join(attribute='role')
messages | selectattr('role', 'equalto', 'user') | list, none | selectattr('x') | list
messages | rejectattr('role', 'in', ['user']) | list | length, [0, 1, 2] | select | list
[3, 1, 2] | sort, ['b', 'A', 'a'] | unique | list, [1, 2] | max, [1, 2] | min, [1, 2] | sum
[1, 2] | reverse | list, 'ab' | reverse, [1, 2] | first, [1, 2] | last, -2 | abs, '4' | int
'x' | int
text.upper(), text | lower, text | capitalize, text | title, 'a-b c'.title(), text | replace('t', 1)
text.split(), text.split(' ', 1), text.rsplit(' ', 1), ' a b  c '.split(none, 1)
text.splitlines()
text.strip('éo'), text.rstrip(), text.startswith(('x', 'é')), text.endswith('o'), text.find('{')
text.count(' '), text.replace(' ', '_', 2), '-'.join(['a', 'b']), text.rfind('x'), '2.5' | float
n is integer, n is float, true is number, 1 is true, false is false
text is iterable, none is iterable
tool is sequence, true is boolean, n is divisibleby 3, n is in [3]
n is sameas true, n is not string
strftime_now('%d %b %Y, %A %H:%M %-d'), range(5, 0, -2) | list, dict(a=1), documents
"""
FAILURES = [
    "{{ missing.x }}",
    "{{ missing + 'a' }}",
    "{{ 'a' + 1 }}",
    "{{ 1 // 0 }}",
    "{{ messages.append(1) }}",
    "{{ n | nonsense }}",
    "{{ range(10 ** 9) | list }}",
    "{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}",
    "{% set a, b = [1] %}",
    "{% set tool.x = 1 %}",
    "{% if n %}",
    "{% endfor %}",
    "{{ 'open",
    "{# open",
    "{{ " + "(" * 5000 + " }}",
]


@pytest.fixture
def rendered(app, tmp_path):
    def in_app(template, messages=MESSAGES):
        chat = {"template": template, "special_tokens": {"bos_token": "<s>"}}
        app.open_text(tmp_path, tokenizer_assets(), chat)
        return app.do("render", messages=messages, variables=VARIABLES, now=int(NOW.timestamp()))

    return in_app


def on_desktop(template):
    given = {"messages": MESSAGES, "bos_token": "<s>", "add_generation_prompt": True}
    return render(template, given | VARIABLES | {"strftime_now": NOW.strftime})


START = "{% set text = messages[0].content %}"


def test_statements_give_what_jinja_gives(rendered):
    for template in TEMPLATES:
        assert rendered(START + template) == on_desktop(START + template)


def test_expressions_give_what_jinja_gives(rendered):
    for line in EXPRESSIONS.strip().splitlines():
        template = f"{START}{{{{ [{line}] }}}}"
        assert rendered(template) == on_desktop(template), line


def test_white_space_is_trimmed_as_in_jinja(rendered):
    tags = [f"{{%{a} set x = 1 {b}%}}" for a in ("", "-", "+") for b in ("", "-", "+")]
    tags += [f"{{#{a} x {b}#}}" for a in ("", "-", "+") for b in ("", "-", "+")]
    tags += [f"{{{{{a} 1 {b}}}}}" for a in ("", "-") for b in ("", "-")]
    for gap in ["", " \t", "\n", "\n\n  ", "a \r\n \u3000", "\n a "]:
        pairs = "|".join(f"{gap}{a}{gap}{b}{gap}" for a, b in itertools.product(tags, tags))
        template = f"  {{# first #}}\n{pairs}{START}\n\n"
        assert rendered(template) == on_desktop(template)


def test_what_fails_in_jinja_is_refused(rendered):
    for template in FAILURES:
        with pytest.raises(InputError):
            on_desktop(template)
        with pytest.raises(Refused, match="template"):
            rendered(template)
    with pytest.raises(Refused, match=r"failed \(No system"):
        rendered("{{ raise_exception('No system') }}")


@pytest.mark.parametrize("instead", ["", "{{ raise_exception('No') }}"])
def test_a_system_prompt_that_would_be_lost_opens_the_first_message(rendered, instead):
    template = (
        "{% for x in messages %}{% if x.role == 'system' %}" + instead + "{% else %}"
        "{{ x.role }}: {{ x.content }}{% endif %}{% endfor %}"
    )
    assert (
        rendered(template, MESSAGES[1::-1]) == f"user: {CONTENTS['system']}\n\n{CONTENTS['user']}"
    )


def test_a_model_with_no_template_reads_plain_text(rendered):
    assert rendered(None) == "\n".join(CONTENTS.values())
