# One contract's hours for one week, in a folder of its own. To open the result in Excel:
#   harvester export montantes_modularizados --output output/one_off --to semana.xlsx
output: output/one_off
periods: 2024-03-04..2024-03-10
contracts: 1024568

datasets:
  - montantes_modularizados
