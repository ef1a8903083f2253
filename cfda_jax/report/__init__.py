"""The self-contained HTML report.

A command hands a `content.Content` to `page.render`. The file of each method has its `findings`, which are sentences
for the head of the page, and its `section`, which is made of `blocks`. `evidence` decides what may be stated, and
`privacy` whom the page may show. A page on types opens with them: `types` has their tables and sentences, which the
terminal gets too, `typology` lays them out, and `type_evidence` judges them.
"""
