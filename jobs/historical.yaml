# Five years of a portfolio's amounts and plants. Put in your own codes, see what it will take
# with `harvester plan`, and run it. If it stops, run it again: it asks only for what is missing.
periods: [2019-01..2023-12]

contracts: [1024568, 1025763] # or {file: carteira.xlsx, column: Contrato}
ativos: [3101, 3103]

datasets:
  - montantes_modularizados
  - montantes_mensais
  - montantes_medios
  - parcelas_contrato
  - parcelas_ativo
  - parcelas_usina
  - pld_horario
