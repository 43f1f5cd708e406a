"""The search: one document of finds, people's words and searched ground, with a copy wherever it is needed.

Copies merge to the same result in any order and any number of times, and there is no I/O here. The rules are:

1. A confirmation is undone only by a person who has seen it. Where two disagree unawares, it stands.
2. Name, note and verdict are merged each by itself. No note is lost.
3. A dismissal covers what was judged: that object, with that label, until it sets off.
4. The program merges nothing with a dismissed find, and no two that anyone has told apart.
5. A callsign never changes, and is never given again within a search. That of a merged find still leads to it.
6. Nothing of a cleared search comes back.
7. When the links are up, all copies agree.
"""
